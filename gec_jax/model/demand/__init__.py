"""What is requested, and where."""
