"""From placements to figures with standard errors."""
