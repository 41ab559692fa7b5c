"""What each command does once its settings and files have been checked."""
