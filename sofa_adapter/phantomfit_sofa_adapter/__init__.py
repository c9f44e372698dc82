"""Solves the phantom in SOFA, in a child process."""
