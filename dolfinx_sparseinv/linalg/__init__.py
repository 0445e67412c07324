"""PETSc matrices, solvers and options."""
