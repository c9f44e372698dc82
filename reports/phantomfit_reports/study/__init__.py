"""A study as the dashboard shows it. The API serves these views, and the report embeds them."""
