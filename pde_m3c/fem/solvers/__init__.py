"""PETSc's linear and nonlinear solvers."""
