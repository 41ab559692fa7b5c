"""Realizations: one, many, and across devices."""
