"""Analyses that follow a search: refinements, verdicts, smooth fronts and alternative fits."""
