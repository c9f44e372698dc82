"""Runs the command line as `python -m phantomfit`."""

from phantomfit.cli import main

if __name__ == "__main__":
    main()
