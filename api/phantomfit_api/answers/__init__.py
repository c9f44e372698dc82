"""Builds and caches the answers about a study."""
