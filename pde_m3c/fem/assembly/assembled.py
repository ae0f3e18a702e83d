"""A form as a matrix or a vector, with its derivatives, kept for as long as it holds."""

from typing import Any, Protocol

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.fem.assembly.forms import Dependence, ParametricForm
from pde_m3c.fem.assembly.jumps import has_jump
from pde_m3c.fem.assembly.matrices import Matrix, assemble_vector
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.parameter import Values, same_values


class _Load:
    """An assembled linear form, with the interface of `Matrix`."""

    def __init__(self, form: Any) -> None:
        self.column = assemble_vector(form)[:, None]

    def times(self, _: Array) -> Array:
        return self.column

    def destroy(self) -> None:
        """There is no PETSc object to free."""


class Recipe(Protocol):
    """Makes a matrix or a vector, which has `times` and `destroy`, and its derivatives."""

    dependence: Dependence

    def assemble(self) -> Any:
        """For what the constants and fields hold now."""

    def derivatives(self, name: str, values: Values) -> list[Any]:
        """In each entry of a parameter."""


class Assembled:
    """`value` is assembled again only when a parameter or a coefficient of its own changes."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self._dependence = recipe, recipe.dependence
        self.parameters = recipe.dependence.parameters
        self._values: Values | None = None
        self._given: list[Array] = []
        self.value: Any = None
        self._derivatives: dict[str, list[Any]] = {}

    def holds(self, values: Values) -> bool:
        """Whether `value` is that of these parameters, and of what the coefficients hold now."""
        dependence = self._dependence
        return same_values(self._values, dependence.own(values)) and dependence.still_has(
            self._given
        )

    def update(self, values: Values) -> bool:
        """Make it so, and say whether that has changed it."""
        if self.holds(values):
            return False
        self.destroy()
        self._dependence.set(values)
        self.value, self._given = self.recipe.assemble(), [*map(np.array, self._dependence.given())]
        self._values = {k: np.array(value) for k, value in self._dependence.own(values).items()}
        return True

    def derivatives(self, name: str) -> list[Any]:
        """The derivative in each entry of a parameter; none if it does not depend on it."""
        if name in self.parameters and name not in self._derivatives:
            assert self._values is not None
            self._derivatives[name] = self.recipe.derivatives(name, self._values)
        return self._derivatives.get(name, [])

    def destroy(self) -> None:
        """Free it now."""
        for old in [self.value, *(item for items in self._derivatives.values() for item in items)]:
            if old is not None:
                old.destroy()
        self._values, self.value, self._derivatives = None, None, {}


class FormRecipe:
    """For a linear or a bilinear form."""

    def __init__(self, form: Any) -> None:
        self.form = ParametricForm(form)
        self.dependence: Dependence = self.form
        self._assemble: Any = Matrix if len(self.form.spaces) == 2 else _Load
        self._untested = self.form.switches()

    def assemble(self) -> Any:
        return self._assemble(self.form.compiled)

    def derivatives(self, name: str, values: Values) -> list[Any]:
        if name in self._untested:
            for entry in range(self.form.parameters[name].size):
                self._refuse_jump(values, name, entry)
            self._untested.remove(name)
        return [*map(self._assemble, self.form.derivatives(name, values))]

    def _refuse_jump(self, values: Values, name: str, entry: int) -> None:
        """UFL takes the derivative of a condition for zero, which is right only at a kink."""
        parameter, trial = self.form.parameters[name], self.form.spaces[-1]
        x = (
            2
            + np.cos(np.arange(trial.dofmap.index_map.size_local * trial.dofmap.index_map_bs))[
                :, None
            ]
        )

        def image(compiled: Any) -> Array:
            assembled = self._assemble(compiled)
            result = assembled.times(x)
            assembled.destroy()
            return result

        def curve(number: float) -> tuple[Array, Array]:
            moved = np.array(values[name], dtype=float)
            moved.flat[entry] = number
            slopes = [*map(image, self.form.derivatives(name, {**values, name: moved}))]
            return image(self.form.compiled), slopes[entry]

        def norm(column: Array) -> float:
            return float(np.sqrt(sum_over(trial.mesh.comm, np.sum(column**2, axis=0))[0]))

        here = float(np.ravel(values[name])[entry])
        lower, upper = parameter.limits()[:, entry]
        reach = parameter.scale()[entry] / 2
        for far in np.clip([here - reach, here + reach], lower, upper):
            try:
                jumps = far != here and has_jump(curve, here, float(far), norm)
            except SolveError:
                continue  # The search will not get there either.
            if jumps:
                raise InputError(
                    f"forward.{name} is inside a condition (`conditional` or `sign`) at which the "
                    "form jumps, so it has no derivative and cannot be estimated. Use a smooth "
                    "step about a cell wide, such as (1 + tanh(distance / width)) / 2"
                )
