"""`python -m grabp_dist` is the `grabp` command."""

from grabp_dist._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
