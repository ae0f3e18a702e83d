"""The SPDE prior."""
