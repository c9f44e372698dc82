"""How studies and trials go from state to state."""
