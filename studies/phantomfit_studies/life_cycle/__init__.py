"""Moves studies, trials and jobs from one state to the next."""
