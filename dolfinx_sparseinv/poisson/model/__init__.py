"""What the user states, as it lies on the mesh: boundaries, coefficients and densities."""
