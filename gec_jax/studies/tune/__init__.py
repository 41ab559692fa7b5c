"""`gec tune`: the best parameters of a policy."""
