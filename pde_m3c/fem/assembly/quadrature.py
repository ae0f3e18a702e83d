"""Fix the quadrature of a model's forms before anything is derived from them.

UFL picks a degree for each sum of integrals. Left alone, it would integrate a rough coefficient
in one way in a form, and in another in a sum with that form or in its derivative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components
from ufl.checks import is_cellwise_constant
from ufl.classes import Abs, Condition, MathFunction, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

_NOT_POLYNOMIAL = (Abs, Condition, MathFunction, MaxValue, MinValue)


@dataclass(frozen=True, eq=False)
class _Open:
    """An integral of form number `owner` whose degree the user left to UFL."""

    owner: int
    integral: Any
    rough: set[Any]

    def goes_with(self, other: "_Open") -> bool:
        one, two = self.integral, other.integral
        summed = self.owner == other.owner and one.subdomain_id() == two.subdomain_id()
        return one.integral_type() == two.integral_type() and (
            summed or bool(self.rough & other.rough)
        )


def with_fixed_quadrature(*forms: Any) -> list[Any]:
    """The `forms`, of which any may be None, with a degree written into every integral.

    It is the one that DOLFINx would use for that form alone. But integrals with a coefficient
    in common that no rule integrates exactly get the highest of theirs, so that terms which
    cancel in the PDE also cancel in its matrices.
    """
    items = [
        _Open(owner, integral, _rough_parts(integral))
        for owner, form in enumerate(forms)
        for integral in (() if form is None else form.integrals())
        if integral.metadata().get("quadrature_degree", -1) < 0
    ]
    if not items:
        return list(forms)
    links = np.array([[one.goes_with(other) for other in items] for one in items])
    families = connected_components(links, directed=False)[1]
    estimates = np.array([_estimated_degree(item.integral) for item in items])
    degrees = {
        (item.owner, id(item.integral)): int(estimates[families == family].max())
        for item, family in zip(items, families, strict=True)
    }

    def fixed(owner: int, integral: Any) -> Any:
        if (degree := degrees.get((owner, id(integral)))) is None:
            return integral
        return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})

    return [
        None if form is None else ufl.Form([fixed(owner, one) for one in form.integrals()])
        for owner, form in enumerate(forms)
    ]


def _rough_parts(integral: Any) -> set[Any]:
    nodes = unique_pre_traversal(integral.integrand())
    return {n for n in nodes if isinstance(n, _NOT_POLYNOMIAL) and not is_cellwise_constant(n)}


def _estimated_degree(integral: Any) -> int:
    data = ufl.algorithms.compute_form_data(ufl.Form([integral]), do_apply_integral_scaling=True)
    found = [part for group in data.integral_data for part in group.integrals]
    return max((int(np.max(p.metadata()["estimated_polynomial_degree"])) for p in found), default=0)
