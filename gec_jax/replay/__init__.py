"""Requests served one after another, by caches that evict or are placed again."""
