"""Potentials that are read at points, and currents that enter at points."""
