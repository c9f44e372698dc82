"""What follows a search: refinements, verdicts, smooth fronts and alternative fits."""
