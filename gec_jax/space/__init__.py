"""Windows, places, neighbour searches and loops over links."""
