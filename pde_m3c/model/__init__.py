"""Parameters, noise, the operator contracts, the problem and its Ψ."""
