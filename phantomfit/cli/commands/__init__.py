"""The subcommands, which `cli.py` lists. They import heavy libraries only when they run."""
