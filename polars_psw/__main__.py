"""`python -m polars_psw`, which is the `psw` command."""

from polars_psw._cli import main

if __name__ == "__main__":
    main()
