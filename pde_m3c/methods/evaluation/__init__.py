"""F and its gradient at one θ, and the preconditioners for Ψ."""
