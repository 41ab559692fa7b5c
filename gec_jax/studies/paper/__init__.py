"""`gec paper`: the paper's figures."""
