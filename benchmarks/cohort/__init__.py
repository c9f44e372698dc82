"""Pairs of scans with known motion, and the scores of any registration on them."""
