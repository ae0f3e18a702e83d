"""An operator as a PETSc shell matrix, and solves with it by KSP."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.launch import start_petsc
from pde_m3c.linalg.pcg import ATTAINABLE
from pde_m3c.linalg.whitening import Product


def _petsc() -> ModuleType:
    try:
        return start_petsc()
    except (ImportError, RuntimeError):
        raise InputError("this needs petsc4py, which the `fem` extra installs") from None


def reason_name(solver: Any) -> str:
    """Why a KSP or SNES stopped, in PETSc's words."""
    code = solver.getConvergedReason()
    names = vars(type(solver).ConvergedReason).items()
    return next((name for name, value in names if value == code and name.isupper()), str(code))


@contextmanager
def own_errors() -> Iterator[None]:
    """Let a signal that lands in a Python callback out as itself, and not as PETSc's error."""
    try:
        yield
    except RuntimeError as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise cause from None


class _Shell:
    """The Python context of a symmetric Mat or PC."""

    def __init__(self, product: Product) -> None:
        self._product = product
        self.failure: Exception | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = self._product(x.array_r[:, None].copy())[:, 0]
        except Exception as error:
            self.failure = error  # PETSc would bury it under an error code.
            raise

    multTranspose = apply = mult


def shell_matrix(product: Product, size: int) -> Any:
    """A sequential shell Mat of a symmetric operator on replicated vectors."""
    petsc = _petsc()
    matrix = petsc.Mat().createPython((size, size), _Shell(product), comm=petsc.COMM_SELF)
    matrix.setOption(petsc.Mat.Option.SYMMETRIC, True)
    return matrix.setUp()


def ksp_solve(
    product: Product,
    precondition: Product,
    rhs: Array,
    *,
    guess: Array | None = None,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_steps: int = 1000,
) -> Array:
    """`block_pcg`'s job, column by column, by a KSP with the options prefix `m3c_psi_`."""
    petsc = _petsc()
    matrix = shell_matrix(product, len(rhs))
    ksp = petsc.KSP().create(petsc.COMM_SELF)
    x, b = matrix.createVecs()
    try:
        ksp.setOptionsPrefix("m3c_psi_")
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(precondition))
        ksp.setTolerances(max(rtol, ATTAINABLE), max(atol, 1e-300), 1e300, max_steps)
        ksp.setInitialGuessNonzero(guess is not None)
        ksp.setFromOptions()
        if ksp.getType() == "cg":
            ksp.setNormType(petsc.KSP.NormType.NATURAL)
        solution = np.empty_like(rhs)
        for column in range(rhs.shape[1]):
            b.array[:] = rhs[:, column]
            x.array[:] = 0 if guess is None else guess[:, column]
            try:
                ksp.solve(b, x)
            except petsc.Error as error:
                raise matrix.getPythonContext().failure or error from None
            if ksp.getConvergedReason() <= 0:
                raise SolveError(f"the KSP solve with Ψ failed: {reason_name(ksp)}")
            solution[:, column] = x.array_r
        return solution
    finally:
        for item in (ksp, matrix, x, b):
            item.destroy()
