"""Joins doses to fits."""
