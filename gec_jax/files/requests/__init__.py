"""Request logs and tables of counts."""
