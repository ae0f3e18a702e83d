"""`pde-m3c`: commands, progress and exit codes."""

from pde_m3c.cli.entry import main

__all__ = ["main"]
