"""What the commands share: their flags, and how they print. Light to import."""
