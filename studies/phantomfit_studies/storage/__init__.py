"""The database: its tables, and the ways to read and change them."""
