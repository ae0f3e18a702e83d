"""Where the unknowns are: a [grid], a [mesh], [unknowns], or a grid chosen from the positions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from warnings import warn

from pde_m3c.errors import InputWarning
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import mesh_comm
from pde_m3c.mesh_files import read_mesh
from pde_m3c.model.space import Cloud, Space
from pde_m3c.problem_files import positions
from pde_m3c.problem_files.data import Data
from pde_m3c.problem_files.projection import project
from pde_m3c.problem_files.sections import Section

DOMAINS = ("grid", "mesh", "unknowns")
PLACE_KEYS = (*positions.KEYS, "projection")


@dataclass
class Domain:
    """The `space` of the unknowns once it is known; for a mesh, its tags and its solver."""

    data: Data
    say: Callable[[str], None]
    space: Space | None = None
    tagged: Any = None
    solver: str = "auto"

    def read(self, top: Section, ranks_per_mesh: int) -> None:
        """Take the one that the problem file has, if any."""
        if len(given := [name for name in DOMAINS if name in top]) > 1:
            raise top.error(given[0], f"and {given[1]} are both given; keep one")
        if "unknowns" in top:
            found = positions.Positions(
                top.section("unknowns").allow(*positions.KEYS), ("",), None, 1
            )
            self.space = Cloud(found.along(found.axes)[0])
        elif "grid" in top:
            grid = top.section("grid").allow("shape", "spacing", "origin", "order")
            with grid.blaming():
                geometry = (
                    grid.numbers("shape"),
                    grid.numbers("spacing"),
                    grid.numbers("origin", 0.0),
                )
                self.space = Grid(*geometry, grid.choice("order", ("C", "F"), "C"))
        elif "mesh" in top:
            self._read_mesh(
                top.section("mesh").allow("file", "degree", "name", "tags"), ranks_per_mesh
            )

    def _read_mesh(self, mesh: Section, ranks_per_mesh: int) -> None:
        from pde_m3c.fem.meshes import lagrange_space
        from pde_m3c.fem.spaces import MeshSpace

        if (degree := mesh.get("degree", int, "1 or 2", 1)) not in (1, 2):
            raise mesh.error("degree", f"must be 1 or 2, not {degree}")
        name, tags = (
            mesh.get("name", str, "a name", None),
            mesh.get("tags", str | list, "names", None),
        )
        self.tagged = read_mesh(mesh.path(), mesh_comm(ranks_per_mesh), name=name, tags=tags)
        self.space = MeshSpace(lagrange_space(self.tagged.mesh, degree))

    def locate(
        self,
        section: Section,
        owners: tuple[str, ...],
        choose: Callable[..., Grid],
        one_each: bool = True,
    ) -> list[Array]:
        """The positions in a section's file, maybe `one_each` datum. They may `choose` a grid."""
        dimension = 0 if self.space is None else self.space.coordinates.shape[1]
        found = positions.Positions(section, owners, self.data if one_each else None, dimension)
        axes = found.for_domain(dimension) if dimension else found.varying()
        if not axes:
            raise section.error("file", "has the same position in every row")
        places, crs = self._mapped(section, found, axes)
        if self.space is None:
            with section.blaming():
                self.space = grid = choose(*places, crs=crs)
            numbers = (
                ", ".join(f"{x:.12g}" for x in row)
                for row in (grid.shape, grid.spacing, grid.origin)
            )
            self.say(
                f"the grid along {', '.join(axes)} follows from the positions: "
                "grid = {{ shape = [{}], spacing = [{}], origin = [{}] }}".format(*numbers)
            )
        elif isinstance(self.space, Grid):
            self.space.crs = crs
        return places

    def _mapped(
        self, section: Section, found: positions.Positions, axes: list[str]
    ) -> tuple[list[Array], str]:
        """A domain that the user has given is in the units of the positions, unless they say."""
        usual = "local" if found.are_degrees and self.space is None else "none"
        name = section.get("projection", str, '"local", "none", or one such as "EPSG:32614"', usual)
        if name == "none":
            if found.are_degrees and "projection" not in section:
                warn(
                    "Longitude and latitude are taken as planar, in the degrees of the domain. Set "
                    'projection = "none" to say so, or name the map that the domain is on.',
                    InputWarning,
                    stacklevel=2,
                )
            return found.along(axes), ""
        if found.axes[:2] != ["x", "y"]:
            raise section.error("projection", "needs both a longitude and a latitude")
        axes[:] = sorted({"x", "y", *axes})
        with section.blaming("projection"):
            places, crs, short = project(found.along(axes), name)
        self.say(f'longitude and latitude are put on a map: projection = "{short}"')
        return places, crs
