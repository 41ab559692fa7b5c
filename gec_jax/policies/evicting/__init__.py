"""Rules for caches that evict: (what a node knows of a request) -> whether it keeps the item."""
