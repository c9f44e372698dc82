"""Tables, and the one life cycle of studies and trials."""
