"""What acts within the cells: sources, an impressed field, and a reaction."""
