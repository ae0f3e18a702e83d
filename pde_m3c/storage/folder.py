"""An output folder, held by one run at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pde_m3c.errors import InputError
from pde_m3c.linalg.locks import lock
from pde_m3c.linalg.team import on_root
from pde_m3c.storage.atomic import staged
from pde_m3c.storage.checkpoints import Checkpoint
from pde_m3c.storage.results import RESULT


@contextmanager
def claimed(folder: Path, *, resume: bool, overwrite: bool) -> Iterator[Checkpoint | None]:
    """Lock `folder`, before any work is done, and give the checkpoint to resume from, if any."""
    with ExitStack() as stack:

        def claim() -> Checkpoint | None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                lock(stack.enter_context((folder / ".lock").open("a")), wait=False)
                with staged(folder) as stage:
                    (stage / "trial").write_bytes(b"\0" * 4096)
                    (stage / "trial").unlink()
            except BlockingIOError:
                raise InputError(
                    f"another run is writing to {folder}. If mpirun started both, it belongs to "
                    "another MPI than mpi4py: use the mpirun of this Python environment"
                ) from None
            except OSError as error:
                cause = error.__cause__ or error
                raise InputError(f"the output folder {folder} cannot be written: {cause}") from None
            return _earlier_run(folder, resume, overwrite)

        yield on_root(claim)


def _earlier_run(folder: Path, resume: bool, overwrite: bool) -> Checkpoint | None:
    if overwrite and not resume:
        return None
    checkpoint = Checkpoint.read(folder)
    if resume and (checkpoint is not None or overwrite):
        return checkpoint
    if (folder / RESULT).exists():
        raise InputError(
            f"{folder} already holds a result; choose another folder, or ask to overwrite it "
            "(--overwrite)"
        )
    if checkpoint is not None and checkpoint.state.history:
        raise InputError(
            f"{folder} holds an unfinished run; ask to resume it (--resume) or to overwrite it "
            "(--overwrite)"
        )
    return None
