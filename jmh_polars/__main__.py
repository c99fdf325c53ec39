"""`python -m jmh_polars` is the command `jmh-polars`."""

from jmh_polars.cli import main

if __name__ == "__main__":
    main(prog_name="jmh-polars")
