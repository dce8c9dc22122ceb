"""Extended-object tracking with the CPHD filter, in JAX."""
