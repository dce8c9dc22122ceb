"""Motion, sensors, clutter and birth."""
