"""Form compilation that many ranks can ask for at once, and that survives a kill."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dolfinx

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.parts import entity_maps
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.locks import lock

_WAIT_SECONDS = 600


def compile_form(form: Any) -> Any:
    """`dolfinx.fem.form`, one group at a time."""
    mesh = form.integrals()[0].ufl_domain().ufl_cargo()
    _require_ghosts(form, mesh)
    maps = entity_maps(form)
    with _compiling(mesh.comm) as options:
        return dolfinx.fem.form(form, jit_options=options, entity_maps=maps)


def compile_expression(expression: Any, points: Array, comm: Any) -> Any:
    """The same for an `expression` at these `points` of the reference cell."""
    with _compiling(comm) as options:
        return dolfinx.fem.Expression(expression, points, comm, jit_options=options)


@contextmanager
def _compiling(comm: Any) -> Iterator[dict[str, Any]]:
    """The options for FFCx, under a lock.

    FFCx marks a form as being compiled by creating its C file, so a process that is killed there
    blocks every later run. Under a lock, such a file can only be stale, and is removed.
    """
    cache = dolfinx.jit.get_options()["cache_dir"] / "pde_m3c"
    with ExitStack() as stack:
        if comm.rank == 0 and _locked(cache, stack):
            for source in cache.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink(missing_ok=True)
        yield {"cache_dir": cache, "timeout": _WAIT_SECONDS}


def _require_ghosts(form: Any, mesh: Any) -> None:
    if mesh.comm.size > 1 and form.integrals_by_type("interior_facet"):
        ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
        if not mesh.comm.allreduce(ghosts):
            raise InputError(
                "a form with dS needs ghost cells on a split mesh; create the mesh with "
                "GhostMode.shared_facet, as read_mesh does"
            )


def _locked(cache: Path, stack: ExitStack) -> bool:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((cache / "lock").open("a"))
    except OSError as error:
        raise InputError(
            f"compiled forms cannot be stored ({error}); set XDG_CACHE_HOME to a writable folder"
        ) from None
    return lock(file, wait=True)  # Where there are no locks, FFCx's own waiting has to do.
