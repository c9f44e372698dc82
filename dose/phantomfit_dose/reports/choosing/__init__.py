"""The page on which a planner chooses a plan."""
