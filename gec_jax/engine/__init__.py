"""From realizations to figures, in chunks over devices and hosts."""
