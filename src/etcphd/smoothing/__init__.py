"""Whole trajectories: the compiled sweeps over a window of scans."""
