"""Scripts that other interpreters run. They import nothing from phantomfit, and suit Python 3.9."""
