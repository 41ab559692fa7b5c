"""Windows, node processes, real places, and who is near whom."""
