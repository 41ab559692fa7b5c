"""The `gec` command."""
