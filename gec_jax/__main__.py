"""`python -m gec_jax`."""

from gec_jax.cli.main import main

main(prog_name="gec")
