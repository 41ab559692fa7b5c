"""The exception that bad input raises. Free of JAX."""


class InputError(ValueError):
    """A mistake in a setting or a file. The message names the cause and what to do about it."""
