"""Array arithmetic that knows nothing of tracking."""
