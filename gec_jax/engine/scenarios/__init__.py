"""Random networks and site files, as layouts that can be drawn."""
