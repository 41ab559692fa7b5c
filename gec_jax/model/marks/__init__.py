"""Families of marks (exclusion radii), each given by a mean and a scale: variance = mean × scale."""
