"""Marginal MAP estimation for linear inverse problems."""
