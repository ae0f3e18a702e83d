"""The contract of a Gaussian prior N(μ, Q(θ)) with Q = std² C."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, own_rows, real_array, unit_columns, whole_number
from pde_m3c.model.parameter import Parameter, Value, Values, parameters_among, positive_setting
from pde_m3c.model.roles import MEAN, OTHER, STD, Role
from pde_m3c.model.space import Space


@dataclass(frozen=True)
class CoarseModel:
    """C ≈ W K(θ) Wᵀ with a fixed basis W of `rank` columns.

    `times` and `transpose_times` apply W and Wᵀ to a block, and `correlation` gives K for the
    values of the parameters. If W runs from smooth to fine, `variances` is the diagonal of K alone.
    """

    rank: int
    times: Callable[[Array], Array]
    transpose_times: Callable[[Array], Array]
    correlation: Callable[[Values], Array]
    variances: Callable[[Values], Array] | None = None

    def basis(self, part: slice) -> Array:
        """Columns of W."""
        return self.times(unit_columns(self.rank, part))


class Prior(ABC):
    """x ~ N(mean, std² C). Define `correlate` and `sample`, which give C.

    Both take `values`, which has every setting by name, fixed or estimated. Blocks have one vector
    in each column, and on a split mesh this rank's rows. C need not have a unit diagonal.

    Args:
        unknowns: Their number, or a `Grid`, or the `space` of a forward model.
        mean: A number, a `Parameter` for an unknown constant, or one number for each unknown.
        std: A number or a `Parameter`.
        settings: Whatever C depends on. A `Parameter` among them, or among the attributes, is
            estimated as `prior.<name>`. It needs a start, and a lower bound to stay positive.
    """

    # Whether C differs from that of the first release, whose checkpoints then restart.
    _revised = False
    # Whether it is one of the package's own, which a run need not test.
    _tested = False

    def __init__(self, unknowns: Any, mean: Any = 0.0, std: Any = 1.0, **settings: Any) -> None:
        if not isinstance(unknowns, Space):
            unknowns = Space(whole_number(unknowns, "the number of unknowns", 0))
        self.space: Space = unknowns
        self.settings: dict[str, Any] = {
            "std": positive_setting(std, "prior.std"),
            **settings,
            "mean": self._checked_mean(mean),
        }

    def _checked_mean(self, mean: Any) -> Parameter | Value:
        if isinstance(mean, Parameter):
            if mean.shape:
                raise InputError("an estimated prior.mean is one constant, not a vector")
            return mean
        array = real_array(mean, "prior.mean")
        return float(array.item()) if array.size == 1 else self._per_row(array, "prior.mean")

    def _per_row(self, array: Array, name: str) -> Array:
        if self.space.size and array.size != len(self.space.numbers):
            raise InputError(
                f"{name} has shape {array.shape}, but the unknowns have shape "
                f"{self.space.numbers.shape}"
            )
        return own_rows(array, name)

    @abstractmethod
    def correlate(self, x: Array, values: Values) -> Array:
        """C x, for x of shape (n, k)."""

    @abstractmethod
    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        """One column drawn from N(0, C) for each generator, shape (n, k)."""

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        """(∂C/∂θ) x by parameter, of shape (size, n, k). Those left out get finite differences."""
        return {}

    def _has_root(self, values: Values) -> bool:
        """Whether C = H Hᵀ for an H that `_root` applies in half the time of C."""
        return False

    def _root(self, x: Array, values: Values) -> Array:
        """Hᵀ x."""
        raise NotImplementedError

    def _energies(self, x: Array, values: Values) -> dict[str, Array] | None:
        """xᵢᵀ (∂C/∂θ) xᵢ by parameter and, under "", xᵢᵀ C xᵢ: if that is less work than C x."""
        return None

    def prepare(self, values: Values) -> None:  # noqa: B027 - overriding it is optional
        """Build what the products at `values` need. Called on all ranks at once, and often."""

    def variance(self, values: Values) -> Value | None:
        """The diagonal of C, if it is known exactly. It can make the posterior std exact."""
        return None

    def warnings(self, values: Values) -> list[str]:
        """What the user should know about the prior at the estimate, in plain words."""
        return []

    def coarse_model(self, rank: int) -> CoarseModel | None:
        """A model of C with about `rank` columns that is cheap at any θ, if there is one."""
        return None

    @property
    def _is_pointwise(self) -> bool:
        """Whether C keeps the places apart, so that it acts on any rank's share of them."""
        return False

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        public = {name: item for name, item in vars(self).items() if not name.startswith("_")}
        return parameters_among(self.settings) | parameters_among(public)

    def roles(self) -> dict[str, Role]:
        """What each parameter is."""
        return dict.fromkeys(self.parameters, OTHER) | {"std": STD, "mean": MEAN}

    def mean_at(self, values: Values) -> Value:
        """μ: one number, or this rank's rows."""
        return values["mean"]

    def terms(self) -> dict[str, "Prior"]:
        """The independent fields that x is the sum of, by the prefix of their parameters."""
        return {"": self}

    def on(self, space: Space) -> Self:
        """The same prior on `space`, whose rows it takes in the order that they have there."""
        placed = copy(self)
        placed.space = space
        placed.settings = self.settings | {"mean": placed._checked_mean(self.settings["mean"])}
        return placed


def values_of(prefix: str, values: Values) -> dict[str, Any]:
    """The `values` of one of a prior's `terms`, by its own names."""
    return {k.removeprefix(prefix): value for k, value in values.items() if k.startswith(prefix)}


class White(Prior):
    """Independent unknowns: Q = std² I.

    Args:
        unknowns: Their number. It can be left out where the forward model knows it.
    """

    _tested = True

    def __init__(self, unknowns: int | Space = 0, *, std: Any, mean: Any = 0.0) -> None:
        super().__init__(unknowns, mean, std)

    @property
    def _is_pointwise(self) -> bool:
        return True

    def correlate(self, x: Array, values: Values) -> Array:
        return x

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        return self.space.white_noise(generators)

    def variance(self, values: Values) -> float:
        return 1.0
