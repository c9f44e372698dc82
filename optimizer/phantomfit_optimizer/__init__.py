"""Algorithms, surrogates, indicators and test problems. Arrays in, arrays out; no I/O."""
