"""`python -m comparisons.cli` is the `ocp` command, for where scripts are not on the path."""

from comparisons.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
