"""`gec stats`: whether nodes are spread at random, clustered or regular."""
