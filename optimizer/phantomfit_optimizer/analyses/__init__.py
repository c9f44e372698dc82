"""Analyses of a finished search: alternative answers, variable importance and a smooth front."""
