"""Readers, problem files, stored results and pictures."""
