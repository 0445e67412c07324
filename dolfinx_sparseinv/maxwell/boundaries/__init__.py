"""What acts on facets."""
