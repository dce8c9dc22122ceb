"""Simulation, metrics and Monte Carlo studies."""
