"""What every request passes: its limits, its token, the log, and the form of errors."""
