"""Utilities that every package shares: errors, files, processes and compiled kernels."""
