"""Fitting a tracker's parameters by gradient."""
