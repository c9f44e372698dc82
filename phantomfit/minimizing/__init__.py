"""Runs an algorithm on any Python function, with no server or database."""
