"""Sharing a total of storage among real sites: the search, and a bound on every plan. NumPy."""
