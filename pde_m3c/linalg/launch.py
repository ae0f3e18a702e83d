"""Find the MPI world, if there is one, and refuse a launcher from another MPI."""

import os
import sys
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from pde_m3c.errors import InputError

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_NODE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_OWN_LAUNCHER = "use the mpirun that belongs to this Python environment, such as .venv/bin/mpirun"


def _from_environment(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def launched_rank() -> int:
    """The rank that the launcher gave this process. It needs no working MPI."""
    return _from_environment(_RANK_VARIABLES, 0)


def start_mpi() -> Any:
    """Import and start `mpi4py.MPI`, having checked that it fits the launcher."""
    launched = _from_environment(_SIZE_VARIABLES, 1)
    if "mpi4py.MPI" not in sys.modules and "OMPI_COMM_WORLD_SIZE" in os.environ:
        import mpi4py

        # MPICH aborts inside MPI_Init under Open MPI's launcher, so ask who it is first.
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and "MPICH" in vendor:
            raise InputError(
                f"started by Open MPI's mpirun, but mpi4py uses {vendor}; {_OWN_LAUNCHER}"
            )
        MPI.Init_thread()
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {launched} processes, but {vendor} sees each one alone: "
            f"the launcher belongs to another MPI; {_OWN_LAUNCHER}"
        )
    return MPI


def world() -> Any:
    """The communicator of all ranks, or None in a run of one process."""
    launched = _from_environment(_SIZE_VARIABLES, 1)
    if launched == 1 and "PMIX_RANK" not in os.environ and "mpi4py.MPI" not in sys.modules:
        return None
    return _started_world()


@cache
def _started_world() -> Any:
    try:
        comm = start_mpi().COMM_WORLD
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started by an MPI launcher, but mpi4py cannot be loaded ({error}); "
            "install mpi4py and an MPI library, or run without mpirun"
        ) from None
    if comm.size == 1:
        return None
    from pde_m3c.linalg.faults import watch

    watch(comm)
    return comm


@cache
def _node_size() -> int:
    from mpi4py import MPI

    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size


def ranks_on_node() -> int:
    """How many ranks share this machine: as the launcher says, until `join` has counted them."""
    return (
        _node_size() if _node_size.cache_info().currsize else _from_environment(_NODE_VARIABLES, 1)
    )


def thread_share() -> int:
    """This rank's share of the cores, capped by OMP_NUM_THREADS."""
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    share = min(allowed, cores // ranks_on_node(), _from_environment(("OMP_NUM_THREADS",), cores))
    return max(share, 1)


def join() -> None:
    """Take part in the MPI run, if there is one, with this rank's share of BLAS threads."""
    if world() is not None:
        _node_size()
        threadpool_limits(thread_share())


def start_petsc() -> Any:
    """Import and start `petsc4py.PETSc`, leaving the signals to whoever had them.

    PETSc would turn SIGTERM, which is how a batch system ends a job, into a crash report.
    """
    start_mpi()
    given = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"{given or ''} -no_signal_handler"
    try:
        from petsc4py import PETSc
    finally:
        if given is None:
            del os.environ["PETSC_OPTIONS"]
        else:
            os.environ["PETSC_OPTIONS"] = given
    return PETSc
