"""`gec sweep`: a grid of simulations that can be resumed."""
