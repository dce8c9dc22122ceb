"""A tracker from the data."""
