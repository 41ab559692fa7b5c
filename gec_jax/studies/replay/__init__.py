"""`gec replay`: what caches do over time."""
