"""The sum of independent priors."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.parameter import Value, Values
from pde_m3c.model.prior import CoarseModel, Prior, values_of
from pde_m3c.model.roles import Kind, Role
from pde_m3c.model.space import Space

# Each further part starts with lengths this much shorter, so that equal parts come apart.
_FINER = 5.0


class Sum(Prior):
    """x is the sum of independent fields on the same unknowns, each given by a name.

    A part's parameters are `prior.<name>.std` and so on, and `result.posterior.parts[name]` is its
    posterior mean. List the parts from broad to fine: that is how lengths without a start begin.
    """

    def __init__(self, /, **parts: Prior) -> None:
        if len(parts) < 2:
            raise InputError("a Sum needs two priors or more, as in Sum(broad=one, fine=other)")
        for name, part in parts.items():
            if not isinstance(part, Prior):
                raise InputError(f"{name} in a Sum must be a prior, not {type(part).__name__}")
            if not name.replace("-", "_").isidentifier():
                raise InputError(f"a part of a Sum is named by one word, not by {name!r}")
        super().__init__(_common_space(parts))
        self._terms = {
            f"{name}.{prefix}": term
            if term.space is self.space or not term.space.portable
            else term.on(self.space)
            for name, part in parts.items()
            for prefix, term in part.terms().items()
        }
        for prefix, term in self._terms.items():
            self.settings |= {prefix + k: v for k, v in (term.settings | term.parameters).items()}
        if len(means := [k for k, role in self.roles().items() if role.kind == Kind.MEAN]) > 1:
            raise InputError(
                f"the data can tell only the sum of {' and '.join(means)}; estimate one"
            )

    def terms(self) -> dict[str, Prior]:
        return self._terms

    def on(self, space: Space) -> Self:
        placed = super().on(space)
        placed._terms = {prefix: term.on(space) for prefix, term in self._terms.items()}
        return placed

    def _each(self, values: Values) -> Iterator[tuple[str, Prior, dict[str, Any]]]:
        for prefix, term in self._terms.items():
            yield prefix, term, term.settings | values_of(prefix, values)

    def roles(self) -> dict[str, Role]:
        roles: dict[str, Role] = {}
        for number, (prefix, term) in enumerate(self._terms.items()):
            own = term.roles()
            roles |= {prefix + name: own[name].finer(_FINER**number) for name in term.parameters}
        return roles

    def mean_at(self, values: Values) -> Value:
        return sum(term.mean_at(own) for _, term, own in self._each(values))

    def prepare(self, values: Values) -> None:
        for _, term, own in self._each(values):
            term.prepare(own)

    def correlate(self, x: Array, values: Values) -> Array:
        images = [
            own["std"] ** 2 * term.correlate(x.copy(), own) for _, term, own in self._each(values)
        ]
        return np.sum(images, axis=0)

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for prefix, term, own in self._each(values):
            slopes = term.derivatives(x.copy(), own)
            found |= {prefix + name: own["std"] ** 2 * item for name, item in slopes.items()}
            if "std" in term.parameters:
                found[prefix + "std"] = 2 * own["std"] * term.correlate(x.copy(), own)[None]
        return found

    def _energies(self, x: Array, values: Values) -> dict[str, Array] | None:
        if any(type(term)._energies is Prior._energies for term in self._terms.values()):
            return None
        found = {"": np.zeros((1, x.shape[1]))}
        for prefix, term, own in self._each(values):
            if (energies := term._energies(x, own)) is None:
                return None
            found[""] += own["std"] ** 2 * (whole := energies.pop(""))
            found |= {prefix + name: own["std"] ** 2 * rows for name, rows in energies.items()}
            found[prefix + "std"] = 2 * own["std"] * whole
        return found

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        draws = [own["std"] * term.sample(generators, own) for _, term, own in self._each(values)]
        return np.sum(draws, axis=0)

    def variance(self, values: Values) -> Value | None:
        total: Value = 0.0
        for _, term, own in self._each(values):
            if (variance := term.variance(own)) is None:
                return None
            total = total + own["std"] ** 2 * variance
        return total

    def warnings(self, values: Values) -> list[str]:
        return [
            f"For prior.{prefix[:-1]}: {text}"
            for prefix, term, own in self._each(values)
            for text in term.warnings(own)
        ]

    def coarse_model(self, rank: int) -> CoarseModel | None:
        """Parts with the same basis share it, and other bases stand side by side."""
        families: list[tuple[Array, dict[str, CoarseModel]]] = []
        for prefix, term in self._terms.items():
            if (model := term.coarse_model(rank)) is not None:
                last = model.basis(slice(model.rank - 1, model.rank))
                same = [members for column, members in families if np.array_equal(column, last)]
                if not same:
                    families.append((last, {}))
                (same[0] if same else families[-1][1])[prefix] = model
        if not families:
            return None
        bases = [next(iter(members.values())) for _, members in families]
        ends = np.cumsum([0, *(model.rank for model in bases)])

        def times(weights: Array) -> Array:
            pieces = zip(bases, np.split(weights, ends[1:-1]), strict=True)
            return np.sum([model.times(piece) for model, piece in pieces], axis=0)

        def transpose_times(x: Array) -> Array:
            return np.vstack([model.transpose_times(x) for model in bases])

        def correlation(values: Values) -> Array:
            at = {prefix: own for prefix, _, own in self._each(values)}
            return block_diag(
                *(
                    sum(
                        at[k]["std"] ** 2 * model.correlation(at[k]) for k, model in members.items()
                    )
                    for _, members in families
                )
            )

        def variances(values: Values) -> Array:
            at = {prefix: own for prefix, _, own in self._each(values)}
            parts = [at[k]["std"] ** 2 * own(at[k]) for k, own in diagonals.items() if own]
            return np.sum(parts, axis=0)

        diagonals = {prefix: model.variances for prefix, model in families[0][1].items()}
        known = variances if len(families) == 1 and all(diagonals.values()) else None
        return CoarseModel(int(ends[-1]), times, transpose_times, correlation, known)


def _common_space(parts: dict[str, Prior]) -> Space:
    """The space that says the most. A bare count of unknowns, or none, fits any of its size."""
    name, space = min(
        ((name, part.space) for name, part in parts.items()),
        key=lambda item: (item[1].portable, type(item[1]) is Space, not item[1].size),
    )
    for other, part in parts.items():
        if not space.holds(part.space):
            raise InputError(
                f"the parts of a Sum must be on the same unknowns, but {name} ({space.size} of "
                f"them) and {other} ({part.space.size}) are on different spaces"
            )
    return space
