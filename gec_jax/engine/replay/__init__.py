"""Serving requests one after another."""
