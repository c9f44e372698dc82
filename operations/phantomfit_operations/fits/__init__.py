"""Starts a fit in its output folder, stores it there, and opens it again."""
