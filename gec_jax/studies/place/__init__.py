"""`gec place`: the placement that an operator would deploy."""
