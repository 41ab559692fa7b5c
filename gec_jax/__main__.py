"""`python -m gec_jax`."""

from gec_jax.cli.main import main

if __name__ == "__main__":
    main(prog_name="gec")
