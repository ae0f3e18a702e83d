"""The inverse problem b = A(θ) x + e, and the names of its parameters."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, own_rows, real_array
from pde_m3c.linalg.team import from_root, on_all_ranks
from pde_m3c.model.forward import as_forward_model
from pde_m3c.model.indexes import index_of, order_warnings
from pde_m3c.model.missing import KeptRows, present_data
from pde_m3c.model.noise import Noise
from pde_m3c.model.parameter import Parameter, Value, Values
from pde_m3c.model.prior import Prior
from pde_m3c.model.remainder import Remainder
from pde_m3c.model.roles import MODEL, Kind, Role
from pde_m3c.model.space import History, Space
from pde_m3c.model.trend import covariate_columns, named_columns, require_independent


class Problem:
    """b = A(θ) x + e with x ~ N(μ(θ), Q(θ)) and e ~ N(0, R(θ)).

    Args:
        data: b, of shape (m,), (m, 1) or (1, m).
        forward: A: an array, a sparse matrix, a SciPy or PyLops operator, or a `ForwardModel`. Or
            in the place of A x, a `NonlinearModel`.
        prior: The distribution of x.
        noise: The distribution of e.
        truth: The true x, if known, so that the result reports its relative error.
        preconditioner: A function from θ, by name, to a dense or sparse symmetric positive
            definite matrix close to Ψ = A Q Aᵀ + R. It replaces the built-in choice.
        between_nodes: For `point_matrix` or `fem.Points` under a Matérn prior. True: the data
            are values of a continuous field, and what interpolation misses is added to Ψ. False:
            they are A x itself. The default is False, with a warning if the choice matters.
        covariates: Known columns by name, each with one value for each datum. The data hold each
            times a coefficient, which has a flat prior and is integrated out.
        missing: "skip" leaves out the data that are NaN or masked.

    Attributes:
        data, kept: The data that are used, and which of those given they are.
        covariates, trend: Their names, and their columns H.
        parameters: Every `Parameter`, by its full name. Their entries, in this order, are θ.
        roles: What each is.
        slices: Where each lies in θ.
        notes: Warnings about the input, which the result repeats.
    """

    def __init__(
        self,
        data: ArrayLike,
        forward: Any,
        prior: Prior,
        noise: Noise,
        *,
        truth: ArrayLike | None = None,
        preconditioner: Callable[[Values], Any] | None = None,
        between_nodes: bool | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        missing: str = "refuse",
    ) -> None:
        if not isinstance(prior, Prior):
            raise InputError(
                f"prior must be a prior such as GridMatern, not {type(prior).__name__}"
            )
        if not isinstance(noise, Noise):
            raise InputError(f"noise must be a Noise, not {type(noise).__name__}")
        if not hasattr(prior, "settings"):
            raise InputError(f"{type(prior).__name__} must call super().__init__(unknowns, std=…)")
        self.data, self.kept = present_data(data, missing)
        self.forward = as_forward_model(forward)
        self.prior = self._placed(prior)
        self.space = self.prior.space
        self.space.require_usable()
        self.noise = noise.of(self.data, self.kept)
        self.preconditioner = preconditioner
        self.truth = None if truth is None else own_rows(truth, "the truth")
        self._check_sizes()
        if not self.kept.all():
            self.forward = KeptRows(self.forward, self.kept)
        covariates = named_columns({} if covariates is None else covariates)
        self.trend, self.covariates = covariate_columns(covariates, self.kept), list(covariates)
        if self.covariates:
            require_independent(self.covariates, self.trend / np.sqrt(self.noise.stated)[:, None])
        self.between_nodes = between_nodes
        if between_nodes and self.remainder is None:
            raise InputError(
                "between_nodes needs a Matérn prior, and as the forward model fem.Points or the "
                "matrix just as point_matrix gives it"
            )
        indexes = {f"the covariate {k!r}": index_of(x) for k, x in covariates.items()}
        indexes |= noise._indexes | {
            "the forward model": getattr(forward, "_index", index_of(forward))
        }
        self.notes = [*self.noise.warnings(self.data_numbers), *order_warnings(data, indexes)]
        self._parts: dict[str, Any] = {
            "noise": self.noise,
            "prior": self.prior,
            "forward": self.forward,
        }
        self.parameters: dict[str, Parameter] = {
            f"{part}.{name}": parameter
            for part, owner in self._parts.items()
            for name, parameter in owner.parameters.items()
        }
        roles = {"forward": dict.fromkeys(self.forward.parameters, MODEL)}
        roles |= {"noise": self.noise.roles(), "prior": self.prior.roles()}
        self.roles: dict[str, Role] = {
            f"{part}.{name}": roles[part][name]
            for part, owner in self._parts.items()
            for name in owner.parameters
        }
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, parameter in self.parameters.items():
            self.slices[name] = slice(self.size, self.size + parameter.size)
            self.size += parameter.size

    @cached_property
    def covariance_parameters(self) -> dict[str, Parameter]:
        """The prior's parameters that Q depends on, by its own names."""
        items = self.prior.parameters.items()
        return {name: item for name, item in items if self.roles[f"prior.{name}"].kind != Kind.MEAN}

    @cached_property
    def remainder(self) -> Remainder | None:
        """What the field does between its nodes, if the data are points and the prior can say."""
        exists = Remainder.exists(self.prior, self.forward)
        return Remainder(self.prior, self.forward) if exists else None

    @property
    def data_numbers(self) -> Indices:
        """Where each datum stands among those that were given, from 1."""
        return np.flatnonzero(self.kept) + 1

    def as_given(self, values: Array) -> Array:
        """One value for each datum, with NaN for those that were skipped."""
        whole = np.full(len(self.kept), np.nan)
        whole[self.kept] = values
        return whole

    def _placed(self, prior: Prior) -> Prior:
        """A prior with no mesh or grid takes the model's, and its size if it has none."""
        other, size = self.forward.space, prior.space.size
        if not prior.space.portable:
            return prior
        if other is not None and size in (0, other.size):
            pointwise = all(term._is_pointwise for term in prior.terms().values())
            if other.comm is not None and other.comm.size > 1 and not pointwise:
                raise InputError(
                    "this prior cannot act on a mesh that is split; use one rank per mesh"
                )
            return prior.on(other)
        if size:
            return prior
        if self.forward.shape is None:
            raise InputError("give White the number of unknowns, or the forward model a shape")
        if (times := prior.space.times) is not None:
            return prior.on(History(Space(self.forward.shape[1] // len(times)), times))
        return prior.on(Space(self.forward.shape[1]))

    def _check_sizes(self) -> None:
        shape, other = self.forward.shape, self.forward.space
        if shape is not None and shape[0] != len(self.kept):
            raise InputError(
                f"the forward model has shape {shape}, but the data have shape {self.kept.shape}"
            )
        if (
            isinstance(other, History)
            and not other.has_times_of(self.space)
            and (self.space.times is not None or self.space.size != other.size)
        ):
            raise InputError(
                f"the forward model's unknowns are a history at {len(other.times)} times; its "
                "prior is SpaceTime(prior, model.space.times, time_scale=…)"
            )
        if shape is not None and shape[1] != self.space.size:
            raise InputError(
                f"the forward model has shape {shape}, but the prior's unknowns have shape "
                f"({self.space.size},)"
            )
        if other is not None and not np.array_equal(other.numbers, self.space.numbers):
            raise InputError("the forward model and the prior are on different function spaces")
        if other is None and len(self.space.numbers) != self.space.size and shape is not None:
            raise InputError("a matrix cannot act on a mesh that is split; use one rank per mesh")
        if self.truth is not None and self.truth.shape != self.space.numbers.shape:
            raise InputError(
                f"the truth has shape {self.truth.shape}, but the unknowns have shape "
                f"{self.space.numbers.shape}"
            )

    def agree(self) -> None:
        """Give every rank the root's data and noise, which may differ by rounding. Collective."""
        data, noise, self.trend = from_root((self.data, self.noise, self.trend))
        same = (
            data.shape == self.data.shape
            and np.abs(data - self.data).max() <= 1e-6 * np.abs(data).max()
        )
        if not on_all_ranks(bool(same)):
            raise InputError("the data differ between the ranks; seed any random numbers in them")
        self.data, self.noise, self._parts["noise"] = data, noise, noise

    @property
    def labels(self) -> list[str]:
        """A name for each entry of θ."""
        return [
            f"{name}[{entry}]" if parameter.shape else name
            for name, parameter in self.parameters.items()
            for entry in range(parameter.size)
        ]

    def names(self, *kinds: Kind) -> list[str]:
        """The parameters of these `kinds`."""
        return [name for name, role in self.roles.items() if role.kind in kinds]

    def entries(self, *kinds: Kind) -> np.ndarray:
        """Which entries of θ are of these `kinds`."""
        return self.mask(self.names(*kinds))

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Which entries of θ belong to these parameters."""
        chosen = np.zeros(self.size, dtype=bool)
        for name in names:
            chosen[self.slices[name]] = True
        return chosen

    def siblings(self, name: str) -> list[str]:
        """The parameters of the same innermost part, `name` among them."""
        return [
            other for other in self.slices if other.rpartition(".")[0] == name.rpartition(".")[0]
        ]

    def rows(self, part: str, name: str) -> slice:
        """Where a part's parameter lies in θ."""
        return self.slices[f"{part}.{name}"]

    def of_part(self, part: str) -> np.ndarray:
        """Which entries of θ belong to "forward", "prior" or "noise"."""
        return self.mask(f"{part}.{name}" for name in self._parts[part].parameters)

    def named(self, theta: Array) -> dict[str, Value]:
        """θ by name: a float, or an array for a vector parameter."""
        return {
            name: theta[part].copy() if self.parameters[name].shape else float(theta[part][0])
            for name, part in self.slices.items()
        }

    def vector(self, theta: Mapping[str, ArrayLike]) -> Array:
        """θ as one vector, from its names."""
        if set(theta) != set(self.parameters):
            raise InputError(f"θ must have the names {list(self.parameters)}, not {list(theta)}")
        vector = np.empty(self.size)
        for name, part in self.slices.items():
            value, size = real_array(theta[name], name).ravel(), self.parameters[name].size
            if len(value) != size:
                raise InputError(f"{name} has {size} entries, not {len(value)}")
            if self.must_be_positive(name) and np.any(value <= 0):
                raise InputError(f"{name} must be positive, not {value.min():g}")
            vector[part] = value
        return vector

    def must_be_positive(self, name: str) -> bool:
        """Whether the parameter's role or hyperprior rules out zero and below."""
        prior = self.parameters[name].prior
        return self.roles[name].positive or (prior is not None and prior.positive)

    def values(self, part: str, theta: Array) -> dict[str, Value]:
        """The settings of "forward", "prior" or "noise" at θ, by their short names."""
        owner, named = self._parts[part], self.named(theta)
        fixed = {} if part == "forward" else owner.settings
        return fixed | {name: named[f"{part}.{name}"] for name in owner.parameters}

    def penalty(self, theta: Array) -> tuple[float, Array, Array]:
        """−log π(θ), its gradient and the diagonal of its Hessian."""
        terms = np.zeros((3, self.size))
        for name, part in self.slices.items():
            if (prior := self.parameters[name].prior) is not None:
                terms[:, part] = prior.penalty(theta[part])
        return float(terms[0].sum()), terms[1], terms[2]
