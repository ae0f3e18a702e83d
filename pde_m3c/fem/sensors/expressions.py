"""A linear expression of a field at points in cells, as weights on the degrees of freedom."""

from typing import Any

import basix
import numpy as np
import ufl

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.compiling import compile_expression
from pde_m3c.fem.assembly.forms import with_whole_fields
from pde_m3c.fem.cells import tabulate
from pde_m3c.fem.sensors.locating import Located
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, slices

# An expression that is no polynomial in a cell is interpolated with at most this degree.
_HIGHEST_DEGREE = 6
_NUMBERS_AT_ONCE = 4_000_000


def in_test_function(item: Any, space: Any, what: str) -> Any:
    """A form or an expression in one function of `space`, with that as a test function."""
    if not isinstance(item, ufl.Form | ufl.core.expr.Expr):
        raise InputError(f"{what} must be of UFL, not {type(item).__name__}")
    arguments = ufl.algorithms.extract_arguments(item)
    if len(arguments) != 1 or (space is not None and arguments[0].ufl_function_space() != space):
        raise InputError(
            f"{what} must be linear in one trial or test function of the field's space"
        )
    test = ufl.TestFunction(arguments[0].ufl_function_space())
    return with_whole_fields(ufl.replace(item, {arguments[0]: test}))


def slope_of_reading(item: Any, function: Any, state: Any) -> Any:
    """For a form or an expression that reads `state`: its derivative in a `function` inside it.

    The state that is read stays fixed, even if it is that function. None if there is no such one.
    """
    if function not in ufl.algorithms.extract_coefficients(item):
        return None
    (read,), fixed = ufl.algorithms.extract_arguments(item), ufl.Coefficient(state.function_space)
    slope = ufl.derivative(
        ufl.replace(item, {read: fixed}), function, ufl.TestFunction(function.function_space)
    )
    return ufl.replace(ufl.algorithms.expand_derivatives(slope), {fixed: state})


class AtPoints:
    """An `expression`, or a function from the field to one. None is the field itself.

    DOLFINx compiles an expression for fixed points of the reference cell. Its values there are
    interpolated to each sensor, which is exact for a polynomial.

    Attributes:
        components: The readings at each point.
        items: What they depend on, for a `Dependence`.
    """

    def __init__(self, space: MeshSpace, expression: Any) -> None:
        self._space, self._compiled, self.items = space, None, list[Any]()
        if expression is None and space.is_nodal:
            self._element, self.components = space.dolfinx.element.basix_element, space.components
            return
        field = ufl.TestFunction(space.dolfinx)
        if not isinstance(expression, ufl.core.expr.Expr):
            expression = expression(field) if callable(expression) else expression or field
        expression = in_test_function(expression, space.dolfinx, "the sensors' expression")
        self.items, self.components = [expression], int(np.prod(expression.ufl_shape))
        degree = ufl.algorithms.estimate_total_polynomial_degree(expression)
        bent = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        # Its points are inside the cell, where a coefficient that jumps has one value.
        self._element = basix.create_element(
            basix.ElementFamily.P,
            space.mesh.basix_cell(),
            min(int(np.max(degree)) + 3 * bent, max(_HIGHEST_DEGREE, space.degree)),
            basix.LagrangeVariant.gl_centroid,
            discontinuous=True,
        )
        try:
            self._compiled = compile_expression(expression, self._element.points, space.comm)
        except (ValueError, RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"the sensors' expression has no linear value in a cell: {error}"
            ) from None

    def weights(self, located: Located) -> Array:
        """Shape (point, component, degree of freedom of the point's cell)."""
        shares, width = tabulate(self._element, 0, located.reference)[0], located.nodes.shape[1]
        shape = len(shares), self.components, width
        if self._compiled is None:
            return np.einsum("pn,cd->pcnd", shares, np.eye(self.components)).reshape(shape)
        found = np.empty(shape)
        step = max(1, _NUMBERS_AT_ONCE // (shares.shape[1] * self.components * width))
        for part in slices(len(found), step):
            values = self._compiled.eval(self._space.mesh, located.cells[part])
            values = values.reshape(len(values), shares.shape[1], *shape[1:])
            found[part] = np.einsum("pn,pncd->pcd", shares[part], values)
        return found
