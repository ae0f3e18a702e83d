"""Noise, prior and model parameters of inverse problems, by marginal MAP.

Finite-element models and priors are in `pde_m3c.fem`.
"""

import lazy_loader

# The names are in __init__.pyi. Each is imported when first used, so a command can start at once.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if not name.startswith("_")]
