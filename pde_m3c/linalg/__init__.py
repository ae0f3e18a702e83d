"""Block solvers, preconditioners, random probes and the split of work over ranks."""
