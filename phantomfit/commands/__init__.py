"""Subcommands. Each public module here has `register(app)`, and imports heavy libraries lazily."""
