"""Parameters inside UFL forms, and the derivatives of forms in them."""

from collections.abc import Iterator
from typing import Any, Protocol
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.parts import within_parts
from pde_m3c.fem.assembly.quadrature import with_fixed_quadrature
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.parameter import Parameter, Values


class _Unknown(dolfinx.fem.Constant):
    def __init__(self, mesh: Any, name: str, parameter: Parameter) -> None:
        super().__init__(mesh, np.array(parameter.start, dtype=float))
        self.label, self.parameter = name, parameter
        _alive[id(self._cpp_object)] = self


# By the C++ object, which is all that a Dirichlet condition keeps of a Constant.
_alive: WeakValueDictionary[int, _Unknown] = WeakValueDictionary()


def constant(mesh: Any, name: str, value: Any) -> Any:
    """A DOLFINx Constant for a form. If `value` is a `Parameter`, `forward.<name>` is estimated."""
    if not isinstance(value, Parameter):
        return dolfinx.fem.Constant(mesh, real_array(value, name))
    if value.start is None:
        raise InputError(f"forward.{name} needs a start: the data's scale says nothing about it")
    return _Unknown(mesh, name, value)


class FieldSolver(Protocol):
    """Makes a coefficient of a form, such as a velocity, from parameters of its own."""

    parameters: dict[str, Parameter]

    def solve(self, values: Values) -> None:
        """Bring the coefficient to `values`."""

    def tangents(self, name: str) -> list[Array]:
        """The derivatives of its `x.array` in each entry of a parameter, where it was solved."""


class SolvedField(dolfinx.fem.Function):
    """A Function that `solver` keeps up to date."""

    solver: FieldSolver

    def sub(self, i: int) -> "_Part":
        """A view of one part, which in a form stands for that part of the solved field."""
        return _Part(self, i, ufl.split(self)[i])


class _Part(dolfinx.fem.Function):
    def __init__(self, whole: Any, index: int, expression: Any) -> None:
        super().__init__(whole.function_space.sub(index), whole.x, name=f"{whole!s}_{index}")
        self.expression = expression

    def sub(self, i: int) -> "_Part":
        return _Part(self, i, self.expression[i])


def refuse_parameter(condition: Any) -> None:
    """Refuse a Dirichlet condition whose value is to be estimated."""
    if (unknown := _alive.get(id(condition.g))) is not None:
        raise InputError(
            f"forward.{unknown.label} is a Dirichlet value, which cannot be estimated; impose it "
            "by a Robin term, penalty * (u - value) * v * ds"
        )


def add_parameters(known: dict[str, Parameter], more: dict[str, Parameter]) -> None:
    """Add `more` to `known`, refusing one name for two things."""
    for name, parameter in more.items():
        if known.setdefault(name, parameter) is not parameter:
            raise InputError(f"two different parameters are both called forward.{name}")


def _require_form(form: Any, rank: int, name: str) -> None:
    """Refuse what is not a linear (`rank` 1) or bilinear (2) form."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        kind = ("linear form in a test", "bilinear form in a trial and a test")[rank - 1]
        raise InputError(f"`{name}` must be a UFL {kind} function")


def with_whole_fields(item: Any) -> Any:
    """A form or an expression, with the views of a solved field replaced by parts of it."""
    found = ufl.algorithms.extract_coefficients(item)
    parts = {f: f.expression for f in found if isinstance(f, _Part)}
    return ufl.replace(item, parts) if parts else item


def settled_forms(**forms: tuple[Any, int]) -> list[Any]:
    """A model's forms, each given with its rank, checked and ready to be combined.

    A linear form may be None.
    """
    checked = []
    for name, (form, rank) in forms.items():
        if form is not None or rank == 2:
            _require_form(form, rank, name)
            form = within_parts(with_whole_fields(form))
        checked.append(form)
    return with_fixed_quadrature(*checked)


class Dependence:
    """What forms or expressions on `comm` depend on: parameters, and the user's own values."""

    def __init__(self, comm: Any, *items: Any) -> None:
        terminals = {
            id(found): found
            for item in items
            for extract in (
                ufl.algorithms.analysis.extract_constants,
                ufl.algorithms.extract_coefficients,
            )
            for found in extract(item)
        }.values()
        self._comm = comm
        self._unknowns = [item for item in terminals if isinstance(item, _Unknown)]
        self._fields = [item for item in terminals if isinstance(item, SolvedField)]
        self._given = [item for item in terminals if not isinstance(item, _Unknown | SolvedField)]
        self.parameters: dict[str, Parameter] = {}
        for unknown in self._unknowns:
            add_parameters(self.parameters, {unknown.label: unknown.parameter})
        for field in self._fields:
            add_parameters(self.parameters, field.solver.parameters)

    def holds(self, function: Any) -> bool:
        """Whether that is among the user's own Functions."""
        return any(item is function for item in self._given)

    def own(self, values: Values) -> Values:
        """Those of the `values` that it depends on."""
        return {name: values[name] for name in self.parameters}

    def given(self) -> list[Array]:
        """What the user's Constants and Functions hold now."""
        return [item.x.array if hasattr(item, "x") else item.value for item in self._given]

    def still_has(self, given: list[Array]) -> bool:
        """Whether that is the same as before, on all ranks."""
        same = all(map(np.array_equal, self.given(), given))
        return not self._given or self._comm.allreduce(same, MPI.LAND)

    def set(self, values: Values) -> None:
        """Put `values` into the constants and fields, ready for assembly."""
        for field in self._fields:
            field.solver.solve(values)
        for unknown in self._unknowns:
            unknown.value = values[unknown.label]


class ParametricForm(Dependence):
    """A form with the parameters that it depends on, directly or through a solved field."""

    def __init__(self, form: Any) -> None:
        self._form, self.compiled = form, compile_form(form)
        self.spaces = [argument.ufl_function_space() for argument in form.arguments()]
        super().__init__(self.spaces[0].mesh.comm, form)
        self._derivatives: dict[str, tuple[Any, Any]] = {}

    def switches(self) -> list[str]:
        """The parameters that a condition depends on."""
        inside = {
            terminal
            for integral in self._form.integrals()
            for node in unique_pre_traversal(integral.integrand())
            if isinstance(node, ufl.classes.Condition)
            for terminal in traverse_unique_terminals(node)
        }
        names = {item.label for item in self._unknowns if item in inside}
        return sorted(names.union(*(f.solver.parameters for f in self._fields if f in inside)))

    def derivatives(self, name: str, values: Values) -> Iterator[Any]:
        """For each entry of a parameter, the compiled derivative, to be assembled at once."""
        self.set(values)
        if name not in self._derivatives:
            self._derivatives[name] = self._differentiate(name)
        compiled, (direction, tangents) = self._derivatives[name]
        solved = [(function, field.solver.tangents(name)) for field, function in tangents]
        for entry, unit in enumerate(np.eye(self.parameters[name].size)):
            direction.value = unit.reshape(direction.value.shape)
            for function, arrays in solved:
                function.x.array[:] = arrays[entry]
            yield compiled

    def _differentiate(self, name: str) -> tuple[Any, Any]:
        """One form serves all entries: the derivative along a direction that is a coefficient."""
        mesh, terms = self.spaces[0].mesh, []
        direction = dolfinx.fem.Constant(mesh, np.zeros(self.parameters[name].shape))
        if unknowns := [item for item in self._unknowns if item.label == name]:
            distance = ufl.variable(dolfinx.fem.Constant(mesh, 0.0))
            moved = {unknown: unknown + distance * direction for unknown in unknowns}
            terms.append(ufl.diff(ufl.replace(self._form, moved), distance))
        tangents = [
            (field, dolfinx.fem.Function(field.function_space))
            for field in self._fields
            if name in field.solver.parameters
        ]
        terms += [ufl.derivative(self._form, field, tangent) for field, tangent in tangents]
        return compile_form(sum(terms[1:], terms[0])), (direction, tangents)
