"""Turns a case into its phantom, and finds the starting point of its search."""
