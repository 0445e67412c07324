"""The de Rham complex: derivatives, Laplacians, harmonic fields and the Hodge decomposition."""
