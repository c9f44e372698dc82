"""Runs heavy work outside the server's process, and handles the files for that work."""
