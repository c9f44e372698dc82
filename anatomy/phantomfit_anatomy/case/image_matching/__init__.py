"""Finds pairs of points by matching small blocks of two scans."""
