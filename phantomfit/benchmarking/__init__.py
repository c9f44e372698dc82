"""Compares algorithms on problems over several seeds: `phantomfit benchmark`."""
