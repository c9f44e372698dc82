"""Defines the variables that a study searches, and presents them to its optimizer."""
