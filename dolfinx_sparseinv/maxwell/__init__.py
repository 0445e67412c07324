"""Maxwell's equations: explicit time stepping and cavity modes."""
