"""The contract of a Gaussian prior N(μ, Q(θ)) with Q = std² C."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_array, real_vector, whole_number
from pde_m3c.model.parameter import Parameter, Value, Values, parameters_among, positive_setting
from pde_m3c.model.roles import MEAN, STD, Kind, Role
from pde_m3c.model.space import Space


@dataclass(frozen=True)
class CoarseModel:
    """C ≈ W K(θ) Wᵀ with a fixed basis W of `rank` columns.

    `basis` gives columns of W, and `correlation` gives K for the values of the parameters.
    """

    rank: int
    basis: Callable[[slice], Array]
    correlation: Callable[[Values], Array]


class Prior(ABC):
    """A prior supplies its correlation C; the mean and the std are handled here.

    Methods take `values`, which has every setting by name, fixed or estimated. Blocks hold this
    rank's rows.

    Args:
        space: Where the unknowns live.
        mean: A number, a `Parameter` for an unknown constant, or one number per row of the space.
        settings: `std`, and whatever C depends on, all positive.
    """

    # Whether C differs from that of the first release, whose checkpoints then restart.
    _revised = False

    def __init__(self, space: Space, mean: Any, std: Any, **settings: Parameter | Value) -> None:
        self.space = space
        self.settings: dict[str, Parameter | Value] = {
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
        if array.size == 1:
            return float(array.item())
        if array.size != len(self.space.numbers):
            raise InputError(
                f"prior.mean has shape {array.shape}, but the unknowns have shape "
                f"{self.space.numbers.shape}"
            )
        return real_vector(array, "prior.mean")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        return parameters_among(self.settings)

    @property
    def covariance_parameters(self) -> dict[str, Parameter]:
        """Those of them that Q depends on."""
        roles = self.roles()
        return {name: p for name, p in self.parameters.items() if roles[name].kind != Kind.MEAN}

    def roles(self) -> dict[str, Role]:
        """What each setting is."""
        return {"std": STD, "mean": MEAN}

    @abstractmethod
    def correlate(self, x: Array, values: Values) -> Array:
        """C x."""

    @abstractmethod
    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        """One column drawn from N(0, C) for each generator."""

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        """(∂C/∂θ) x of shape (size, rows, k) for each estimated setting of C, by name."""
        return {}

    def prepare(self, values: Values) -> None:  # noqa: B027 - overriding it is optional
        """Build what the products at `values` need. Called on all ranks at once, and often."""

    def length_scales(self) -> tuple[Array, Array]:
        """The finest spacing and the extent of the domain along each axis."""
        raise InputError("this prior has no geometry to take a start from; give one")

    def has_unit_variance(self) -> bool:
        """Whether the diagonal of C is exactly one, at the values last prepared."""
        return False

    def coarse_model(self, rank: int) -> CoarseModel | None:
        """A model of C with about `rank` columns that is cheap at any θ, if there is one."""
        return None

    def warnings(self, values: Values) -> list[str]:
        """What the user should know about the prior at the estimate, in plain words."""
        return []


class White(Prior):
    """Independent unknowns: Q = std² I.

    Args:
        unknowns: Their number. It can be left out where the forward model knows it.
    """

    def __init__(self, unknowns: int | Space = 0, *, std: Any, mean: Any = 0.0) -> None:
        self._mean = mean if isinstance(mean, Parameter) else real_array(mean, "prior.mean")
        if not isinstance(unknowns, Space):
            unknowns = Space(whole_number(unknowns, "the number of unknowns", 0))
        super().__init__(unknowns, mean if unknowns.size else 0.0, std)

    def on(self, space: Space) -> "White":
        """The same prior on `space`."""
        return White(space, std=self.settings["std"], mean=self._mean)

    def correlate(self, x: Array, values: Values) -> Array:
        return x

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        return self.space.white_noise(generators)

    def has_unit_variance(self) -> bool:
        return True
