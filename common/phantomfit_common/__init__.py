"""What every part shares: the errors, and the way hot loops are compiled."""
