"""Builds and caches the responses about a study."""
