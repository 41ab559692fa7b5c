"""What commands return, as plain data that plots can draw. Free of JAX."""
