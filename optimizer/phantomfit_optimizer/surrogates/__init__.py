"""Cheap models of expensive objectives."""
