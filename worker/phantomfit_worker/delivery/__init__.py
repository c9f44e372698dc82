"""How results reach the database: several at once, and through any outage."""
