"""Vertex stars across ranks, their geometry, and DOLFINx's numbering."""
