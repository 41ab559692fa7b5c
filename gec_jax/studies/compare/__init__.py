"""`gec compare`: how large each cache must be under each policy."""
