"""What a placement found, as a table, JSON and a page."""
