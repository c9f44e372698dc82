"""The subcommands that `phantomfit.cli` lists. They import heavy libraries only when they run."""
