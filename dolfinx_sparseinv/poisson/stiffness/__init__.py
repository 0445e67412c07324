"""Potentials that are linear in each cell, with unknowns on vertices or on facets."""
