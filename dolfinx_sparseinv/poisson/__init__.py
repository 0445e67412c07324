"""Poisson problems: boundary conditions, formulations and the preconditioner."""
