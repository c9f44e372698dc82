"""Summarizes large studies, so that no caller needs to read all of their trials."""
