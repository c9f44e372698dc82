"""The disk under the database: whether it has room, and who else uses it."""
