"""From a case to its phantom, and to the start of its search."""
