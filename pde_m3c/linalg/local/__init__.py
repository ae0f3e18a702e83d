"""Sparse inverse factors, from the covariance of each datum and a few of its neighbours."""
