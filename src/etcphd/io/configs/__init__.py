"""Configuration files: trackers, scenes, studies and fitted values."""
