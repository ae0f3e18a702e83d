"""`pde-m3c`: commands, progress and exit codes."""

import sys

from pde_m3c.linalg.launch import launched_rank
from pde_m3c.version import __version__

__all__ = ["main"]


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if (sys.argv[1:] if argv is None else argv) == ["--version"]:  # Before SciPy is imported.
        print(f"pde-m3c {__version__}\n" * (launched_rank() == 0), end="")
        raise SystemExit(0)
    from pde_m3c.cli.entry import run_command

    return run_command(argv)
