"""From parameters to the mechanical model that an engine solves."""
