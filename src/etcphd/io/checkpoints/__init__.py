"""Saved tracker states and unfinished fits."""
