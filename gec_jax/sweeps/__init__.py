"""Grids of settings and the tables that they give. Free of JAX and of files."""
