"""Every setting once, for the command line, the Python API and study files. Free of JAX."""
