"""How large caches must be."""
