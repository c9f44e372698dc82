"""Delivers results to the database, several at a time and through any outage."""
