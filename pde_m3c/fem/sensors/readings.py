"""Measurements of a finite-element field: at points, along rays, and integrals."""

from collections.abc import Iterator
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.forms import settled_forms
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.sensors.base import Sensors, owned_columns
from pde_m3c.fem.sensors.expressions import AtPoints, in_test_function, slope_of_reading
from pde_m3c.fem.sensors.locating import Located, Locator
from pde_m3c.fem.spaces import MeshSpace, cell_ranks
from pde_m3c.linalg.arrays import Array, Indices, real_points
from pde_m3c.model.between_nodes import Sites
from pde_m3c.model.indexes import index_of

_POINTS_AT_ONCE = 100_000


class Points(Sensors):
    """The values of a field on `space` at `points`, of shape (m, dimension).

    Of a vector they are all components at the first point, then at the second. A point on a facet
    counts in the cell that was given first, and one near a surface on that surface.

    Args:
        expression: What to read in the place of the field u: a UFL expression that is linear in a
            trial or test function, or a function of u such as `lambda u: ufl.grad(u)[0]`.
    """

    def __init__(self, space: Any, points: Any, expression: Any = None) -> None:
        space, self._index = MeshSpace(space), index_of(points)
        points = real_points(points, space.dimension, "the sensor positions")
        self._places = [points[:, None]]
        self._located = located = Locator(space)(points)
        if not (found := located.found).all():
            first = int(np.argmin(found))
            raise InputError(
                f"sensor {first + 1} at {points[first].tolist()} is outside the mesh "
                f"({np.sum(~found)} in all)"
            )
        self._reading = AtPoints(space, expression)
        self.components = self._reading.components
        super().__init__(space, len(points) * self.components, *self._reading.items)
        if expression is None and space.is_continuous and space.components == 1:
            self._sites = _sites(space, points, located, self._reading.weights(located)[:, 0])

    def _columns(self) -> Any:
        located = self._located
        pieces = _pieces(located.points, located, self._reading.weights(located))
        return owned_columns(self.space, self.shape[0], pieces)

    def _along(self, function: Any, state: Any) -> Sensors | None:
        slopes = [slope_of_reading(item, function, state) for item in self._reading.items]
        if not slopes or slopes[0] is None:
            return None
        return Points(function.function_space, self._places[0][:, 0], slopes[0])


def _pieces(
    sensors: Indices, located: Located, weights: Array
) -> Iterator[tuple[Indices, Indices, Array]]:
    for component in range(count := weights.shape[1]):
        yield count * sensors + component, located.nodes, weights[:, component]


def _sites(space: MeshSpace, points: Array, located: Located, weights: Array) -> Sites:
    positions = space.dolfinx.tabulate_dof_coordinates()[:, : space.dimension]
    nodes, cells = positions[space.dolfinx.dofmap.list[located.cells]], cell_ranks(space.mesh)
    mine = located.points, cells[located.cells], nodes, weights
    numbers, *rest = map(np.concatenate, zip(*space.comm.allgather(mine), strict=True))
    return Sites(points, *(values[np.argsort(numbers)] for values in rest))


class Integrals(Sensors):
    """A reading for each of some linear `forms`, such as a flux through tagged facets.

    Args:
        mean: Divide each by the size of the region that it is integrated over.
    """

    def __init__(self, forms: Any, *, mean: bool = False) -> None:
        forms = list(forms) if isinstance(forms, list | tuple) else [forms]
        if not forms or not all(isinstance(form, ufl.Form) for form in forms):
            raise InputError("Integrals takes a linear UFL form, or a list of them")
        forms[0] = in_test_function(forms[0], None, "an integral")
        space = forms[0].arguments()[0].ufl_function_space()
        forms = [in_test_function(form, space, "an integral") for form in forms]
        forms = [settled_forms(integral=(form, 1))[0] for form in forms]
        super().__init__(MeshSpace(space), len(forms), *forms)
        self._compiled, sizes = [*map(compile_form, forms)], np.array([*map(self._size, forms)])
        if not sizes.all():
            raise InputError(
                f"integral {np.argmin(sizes) + 1} is over nothing: no cell or facet has its tag"
            )
        self._forms = forms
        self._factors = 1 / sizes if mean else np.ones(len(forms))

    def _along(self, function: Any, state: Any) -> Sensors | None:
        slopes = [slope_of_reading(form, function, state) for form in self._forms]
        if not (known := [slope for slope in slopes if slope is not None]):
            return None
        found = Integrals([known[0] if slope is None else slope for slope in slopes])
        found._factors = self._factors * [slope is not None for slope in slopes]
        return found

    def _size(self, form: Any) -> float:
        one = dolfinx.fem.Constant(self.space.mesh, 1.0)
        regions = {(x.integral_type(), x.subdomain_id()): x for x in form.integrals()}
        whole = ufl.Form([integral.reconstruct(integrand=one) for integral in regions.values()])
        return self.space.comm.allreduce(dolfinx.fem.assemble_scalar(compile_form(whole)))

    def _columns(self) -> Any:
        pairs = zip(self._factors, self._compiled, strict=True)
        rows = [sparse.csr_array(factor * assemble_vector(form)[None]) for factor, form in pairs]
        return sparse.vstack(rows, format="csc")


class Rays(Sensors):
    """The integrals of a field on `space` along straight rays; of a vector, of each component.

    `sources` and `receivers` have one row for each ray. A ray is cut where it changes cell, and
    each piece has a Gauss rule, which is exact on cells that are not distorted.
    """

    _revised = True

    def __init__(self, space: Any, sources: Any, receivers: Any) -> None:
        space = MeshSpace(space)
        if space.own_dimension < space.dimension:
            raise InputError("straight rays cannot run in a mesh that is a surface or a curve")
        starts = real_points(sources, space.dimension, "the sources")
        ends = real_points(receivers, space.dimension, "the receivers")
        if starts.shape != ends.shape:
            raise InputError(
                f"the sources have shape {starts.shape}, but the receivers {ends.shape}"
            )
        reading, self._places = AtPoints(space, None), [np.stack([starts, ends], axis=1)]
        self.components = reading.components
        super().__init__(space, len(starts) * self.components)
        self._fixed = owned_columns(space, self.shape[0], _ray_pieces(space, reading, starts, ends))

    def _columns(self) -> Any:
        return self._fixed


def _ray_pieces(
    space: MeshSpace, reading: AtPoints, starts: Array, ends: Array
) -> Iterator[tuple[Indices, Indices, Array]]:
    locate, spans = Locator(space), ends - starts

    def require_inside(inside: np.ndarray, rays: Indices) -> None:
        if not inside.all():
            ray = rays[np.argmin(inside)]
            raise InputError(
                f"ray {ray + 1} from {starts[ray].tolist()} to {ends[ray].tolist()} "
                "runs outside the mesh"
            )

    degree = space.degree
    if not locate.cells.affine:
        degree = degree * space.dimension + 2
    places, shares = np.polynomial.legendre.leggauss(degree // 2 + 1)
    rays, done, pieces = np.arange(len(starts)), np.zeros(len(starts)), []
    require_inside(locate(ends).found, rays)
    while len(rays):
        reach = locate.reach(starts[rays] + done[:, None] * spans[rays], spans[rays])
        require_inside(done + reach > done, rays)
        reach = np.minimum(reach, 1 - done)
        along = done[:, None] + np.outer(reach, (places + 1) / 2)
        pieces.append((np.repeat(rays, len(places)), along, np.outer(reach, shares / 2)))
        going = reach < 1 - done
        rays, done = rays[going], (done + reach)[going]
        if not len(rays) or sum(len(piece[0]) for piece in pieces) > _POINTS_AT_ONCE:
            ray, along, share = (np.concatenate(p, axis=None) for p in zip(*pieces, strict=True))
            located, pieces = locate(starts[ray] + along[:, None] * spans[ray]), []
            require_inside(located.found, ray)
            lengths = (share * np.linalg.norm(spans[ray], axis=1))[located.points]
            weights = lengths[:, None, None] * reading.weights(located)
            yield from _pieces(ray[located.points], located, weights)
