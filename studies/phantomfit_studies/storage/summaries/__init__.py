"""What stands for a large study, so that nobody need read all of its trials."""
