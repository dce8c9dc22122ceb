"""Scenes and their draws."""
