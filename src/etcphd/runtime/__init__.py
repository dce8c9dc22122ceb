"""Compiling programs, passing pytrees to them, and keeping them."""
