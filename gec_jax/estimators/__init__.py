"""From placements and patterns to figures with standard errors."""
