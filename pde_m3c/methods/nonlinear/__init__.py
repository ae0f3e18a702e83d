"""Nonlinear models: steps in x, and the rounds in which they alternate with the search for θ."""
