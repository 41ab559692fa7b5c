"""What exists: nodes, coverage, demand, marks, and the network that a policy sees."""
