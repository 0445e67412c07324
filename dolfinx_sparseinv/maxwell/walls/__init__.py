"""What lies on facets, beyond perfect conductors."""
