"""Measurements of a finite-element field."""
