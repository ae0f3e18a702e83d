"""The contract of a forward model A(θ), and the wrapper that makes a matrix one."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.linalg.direct.products import compact, sparse_product
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.between_nodes import Sites
from pde_m3c.model.parameter import Parameter, parameters_among
from pde_m3c.model.space import Space


class ForwardModel(ABC):
    """A linear map from n unknowns to m data. Define `apply` and `adjoint`.

    Every attribute that is a `Parameter` is estimated, as `forward.<attribute>`, and its current
    value is passed to each method as a keyword argument of that name. Blocks have one vector in
    each column. Raise `SolveError` where a θ cannot be solved for.

    Attributes:
        shape: (m, n), if the model knows it.
        space: Where the unknowns live, if the model knows it. On a split mesh a block of
            unknowns holds this rank's rows, and a block of data is whole on every rank.
    """

    shape: tuple[int, int] | None = None
    space: Space | None = None
    # For point data, where they are.
    _sites: Sites | None = None
    # For pictures: points of shape (count, 1, dimension), and rays with both their ends.
    _places: Sequence[Array] = ()
    # Whether A may differ from that of the first release, whose checkpoints then restart.
    _revised = False
    # Whether it is a matrix already, so that there is nothing to gain from keeping it.
    _is_matrix = False
    # The data are this many readings of the same sensors. Above one, `_sensor_rows` is defined.
    _readings_per_sensor = 1
    # False for what stands in for a nonlinear model. It has products only `_about` some x.
    _is_linear = True
    # Whether x is the logarithm of what the model sees.
    _is_logarithmic = False
    # If only the scale of A's columns changes with that x, its logarithm.
    _log_scale: Array | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        return parameters_among(vars(self))

    @abstractmethod
    def apply(self, x: Array, /, **values: Any) -> Array:
        """A x, from shape (n, k) to (m, k)."""

    @abstractmethod
    def adjoint(self, y: Array, /, **values: Any) -> Array:
        """Aᵀ y, the Euclidean transpose, from shape (m, k) to (n, k)."""

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        """yᵢᵀ (∂A/∂θ) xᵢ for each column i, by parameter: shape (k,), or (size, k) for a vector.

        Parameters that are left out get finite differences.
        """
        return {}

    def offset(self, /, **values: Any) -> Array | None:
        """The data that x = 0 gives, shape (m,), if they are not zero."""
        return None

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        """yᵢᵀ ∂offset/∂θ, in the form of `gradient`."""
        return {}

    def gram(self, /, **values: Any) -> Any:
        """A Aᵀ as a SciPy sparse matrix, if it is sparse. A white prior then factors Ψ."""
        return None

    def prepare(self, /, **values: Any) -> None:  # noqa: B027 - overriding it is optional
        """Build what the products at `values` need. Called on all ranks at once, and often."""

    def _prepare_gradient(self, /, **values: Any) -> None:  # noqa: B027 - as for `prepare`
        """The same for `gradient`, after `prepare`."""

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        """The columns of Aᵀ for every reading of the first of these `sensors`, then the next."""
        raise NotImplementedError

    def _entries(self, /, **values: Any) -> Any:
        """A as a sparse matrix, with this rank's columns, if the model can give it."""
        return None

    def _about(self, x: Array, counts: Counter[str]) -> "ForwardModel":
        """The linear model that touches this one at `x`. It adds its own solves to `counts`."""
        return self

    def _response(self, x: Array, counts: Counter[str], /, **values: Any) -> Array:
        """The data for the `x` that it is `_about`, as a column."""
        counts["forward"] += 1
        data = np.reshape(self.apply(x[:, None].copy(), **values), (-1, 1))
        offset = self.offset(**values)
        return data if offset is None else data + np.reshape(offset, (-1, 1))


class _Matrix(ForwardModel):
    """An array, a sparse matrix, or a SciPy or PyLops operator."""

    _is_matrix = True

    def __init__(self, matrix: Any, given: Any = None) -> None:
        self._matrix, self._transpose = matrix, matrix.T
        self._sites, self._places = getattr(given, "_sites", None), getattr(given, "_places", ())
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def apply(self, x: Array, /, **values: Any) -> Array:
        return _product(self._matrix, x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return _product(self._transpose, y)

    def _entries(self, /, **values: Any) -> Any:
        return self._matrix if sparse.issparse(self._matrix) else None


def _product(matrix: Any, block: Array) -> Array:
    return sparse_product(matrix, block) if sparse.issparse(matrix) else matrix @ block


class PlacedMatrix(ForwardModel):
    """A matrix on a `space` that may be split. `columns` are those of this rank's rows."""

    shape: tuple[int, int]
    space: Space
    _is_matrix = True

    def __init__(self, space: Space, columns: Any) -> None:
        self.space, self._columns = space, columns
        self.shape = (columns.shape[0], space.size)

    def apply(self, x: Array, /, **values: Any) -> Array:
        return sum_over(self.space.comm, self._columns @ x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._columns.T @ y

    def _entries(self, /, **values: Any) -> Any:
        return self._columns if sparse.issparse(self._columns) else None


class _Operator(_Matrix):
    _is_matrix = False

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._matrix.matmat(x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        try:
            return self._matrix.rmatmat(y)
        except (NotImplementedError, TypeError) as error:
            raise InputError(f"the forward operator has no usable rmatvec ({error})") from error


class _Duck(ForwardModel):
    """An object that has the two methods but not the base class."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.shape = getattr(model, "shape", None)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return parameters_among(getattr(self._model, "__dict__", {}))

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._model.apply(x, **values)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._model.adjoint(y, **values)


def as_forward_model(forward: Any) -> ForwardModel:
    """Whatever the user gave as A, behind the one contract."""
    if isinstance(forward, ForwardModel):
        return forward
    if hasattr(forward, "_stand_in"):
        return forward._stand_in()
    if hasattr(forward, "matmat") and hasattr(forward, "rmatmat"):
        if np.dtype(forward.dtype).kind == "c":
            raise InputError("the forward operator is complex; only real values are supported")
        return _Operator(forward)
    if hasattr(forward, "apply") and hasattr(forward, "adjoint"):
        return _Duck(forward)
    if hasattr(forward, "simulate") and hasattr(forward, "jacobian"):
        raise InputError(f"{type(forward).__name__} must be a subclass of NonlinearModel")
    if sparse.issparse(forward):
        matrix = sparse.csc_array(forward, copy=True)
        matrix.data = real_array(matrix.data, "the forward matrix")
        return _Matrix(compact(matrix), forward)
    matrix = real_array(forward, "the forward matrix")
    if matrix.ndim != 2:
        raise InputError(f"the forward matrix must have two axes, but has shape {matrix.shape}")
    return _Matrix(matrix)


def shaped(block: Any, shape: tuple[int, ...], what: str) -> Array:
    """A copy of what a user's method returned, if it is real and has that `shape`."""
    block = np.asarray(block)
    if block.dtype.kind not in "biuf":
        kind = "complex" if block.dtype.kind == "c" else "not numeric"
        raise InputError(f"the result of {what} is {kind}")
    # An axis of length one may be left out.
    bare = block.ndim < len(shape) and block.squeeze().shape == tuple(n for n in shape if n != 1)
    if block.shape != shape and not bare:
        raise InputError(f"{what} returned shape {block.shape}, but {shape} is needed")
    return block.astype(float).reshape(shape)
