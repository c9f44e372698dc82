"""Pictures and pages of doses."""
