"""Forms with a function on a part of their mesh, as DOLFINx's `create_submesh` makes one."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from pde_m3c.errors import InputError
from pde_m3c.fem.spaces import vertices_of_cells
from pde_m3c.linalg.arrays import Indices

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}


def mesh_of(domain: Any) -> Any:
    """The DOLFINx mesh of a UFL one."""
    return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


def _parts(integrals: Any) -> list[Any]:
    """The other meshes that their functions are on."""
    found = {
        function.ufl_function_space().ufl_domain()
        for integral in integrals
        for extract in (ufl.algorithms.extract_arguments, ufl.algorithms.extract_coefficients)
        for function in extract(integral)
    }
    others = found - {integral.ufl_domain() for integral in integrals}
    return [mesh_of(domain) for domain in sorted(others, key=lambda domain: domain.ufl_id())]


def _entities(mesh: Any, part: Any) -> Any:
    """The entity of the `mesh` that each cell of the `part` is."""
    dimension, vertices = part.topology.dim, vertices_of_cells(part)
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    count = mesh.topology.connectivity(dimension, 0).num_nodes
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, np.arange(count, dtype=np.int32))
    nodes = nodes[:, : vertices.shape[1]]
    both = np.sort(np.vstack([np.asarray(mesh.geometry.input_global_indices)[nodes], vertices]))
    labels = np.unique(both, return_inverse=True, axis=0)[1].ravel()
    places = np.full(len(both), -1, dtype=np.int32)
    places[labels[:count]] = np.arange(count)
    found = places[labels[count:]]
    own = part.geometry.x[part.geometry.dofmaps[0][:, : vertices.shape[1]]]
    same = np.all(found >= 0) and np.array_equal(
        np.sort(mesh.geometry.x[nodes[found]], axis=1), np.sort(own, axis=1)
    )
    if mesh.comm.allreduce(int(not same)):
        raise InputError(
            "a form has a function on another mesh, which is no part of the one that it is "
            "integrated over; make a part with dolfinx.mesh.create_submesh"
        )
    return found


def entity_maps(form: Any) -> list[Any]:
    """What DOLFINx needs to assemble it."""
    parts = _parts(form.integrals())
    mesh = mesh_of(form.integrals()[0].ufl_domain()) if parts else None
    return [
        dolfinx.mesh.entity_map(
            mesh.topology, part.topology, part.topology.dim, _entities(mesh, part)
        )
        for part in parts
        if mesh is not None
    ]


def within_parts(form: Any) -> Any:
    """The `form` with each integral cut to the parts in it, outside which a function is zero."""
    if len({integral.ufl_domain() for integral in form.integrals()}) > 1:
        raise InputError("all integrals of a form must be over one mesh")
    kinds = {one.integral_type() for one in form.integrals() if _parts([one])}
    integrals = [one for one in form.integrals() if one.integral_type() not in kinds]
    for kind in sorted(kinds):
        same = form.integrals_by_type(kind)
        domains = [(number + 1, _domain(one)) for number, one in enumerate(same)]
        integrals += [
            one.reconstruct(subdomain_id=number + 1, subdomain_data=domains)
            for number, one in enumerate(same)
        ]
    return ufl.Form(integrals)


def _domain(integral: Any) -> Indices:
    mesh, kind, tags = (
        mesh_of(integral.ufl_domain()),
        integral.integral_type(),
        integral.subdomain_data(),
    )
    if kind not in _CODIMENSIONS or isinstance(tags, list):
        raise InputError(
            "a function on a part of the mesh needs dx, ds or dS, with tags or without"
        )
    topology = mesh.topology
    dimension = topology.dim - _CODIMENSIONS[kind]
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    holders = topology.connectivity(dimension, topology.dim)
    entities = np.arange(topology.index_map(dimension).size_local)
    if kind != "cell":
        entities = entities[
            np.isin(
                entities,
                dolfinx.mesh.exterior_facet_indices(topology),
                invert=kind != "exterior_facet",
            )
        ]
    if tags is not None and integral.subdomain_id() != "everywhere":
        entities = np.intersect1d(
            entities, tags.indices[np.isin(tags.values, integral.subdomain_id())]
        )
    for part in _parts([integral]):
        inside = _entities(mesh, part)
        if part.topology.dim < dimension:
            raise InputError("a function on facets can be integrated only over facets, by ds or dS")
        for end in (holders.offsets[:-1], holders.offsets[1:] - 1):
            beside = entities if part.topology.dim == dimension else holders.array[end[entities]]
            entities = entities[np.isin(beside, inside)]
    if not mesh.comm.allreduce(len(entities)):
        raise InputError("a function on a part of the mesh is integrated only outside that part")
    integral_type = getattr(dolfinx.fem.IntegralType, kind)
    return dolfinx.fem.compute_integration_domains(
        integral_type, topology, entities.astype(np.int32)
    )
