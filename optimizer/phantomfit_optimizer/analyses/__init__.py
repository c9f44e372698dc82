"""What a finished search can tell."""
