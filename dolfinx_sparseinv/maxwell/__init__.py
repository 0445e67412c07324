"""Maxwell's equations: explicit time stepping, S-parameters and cavity modes."""
