"""Assembled systems of potentials whose unknowns lie on vertices, edges or facets."""
