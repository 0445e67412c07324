"""Vertex patches across ranks, their geometry, and DOLFINx's numbering."""
