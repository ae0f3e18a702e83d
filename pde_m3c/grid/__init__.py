"""Adapters on regular grids. None of them needs DOLFINx."""
