"""Size and tune wireless caches."""
