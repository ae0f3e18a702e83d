"""Write buildings.msh and l_shape.msh beside this file. Needs `pip install gmsh`."""

from pathlib import Path

import gmsh

Corners = list[tuple[float, float]]


def rectangle(left: float, right: float, bottom: float, top: float) -> Corners:
    """Counterclockwise from the lower left, so the sides are bottom, right, top, left."""
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def polygon(corners: Corners, size: float) -> list[int]:
    """The lines from each corner to the next."""
    points = [gmsh.model.geo.addPoint(x, y, 0, size) for x, y in corners]
    ends = zip(points, points[1:] + points[:1], strict=True)
    return [gmsh.model.geo.addLine(start, end) for start, end in ends]


def write(name: str, outlines: list[list[int]], groups: dict[str, list[int]]) -> None:
    """Mesh the first outline less the others, with `groups` numbered from 1."""
    loops = [gmsh.model.geo.addCurveLoop(lines) for lines in outlines]
    surface = gmsh.model.geo.addPlaneSurface(loops)
    gmsh.model.geo.synchronize()
    for tag, (group, lines) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(1, lines, tag, group)
    gmsh.model.addPhysicalGroup(2, [surface], 1, "domain")
    gmsh.model.mesh.generate(2)
    gmsh.write(str(Path(__file__).with_name(name)))
    gmsh.clear()


def buildings(size: float = 0.0236) -> None:
    bottom, right, top, left = outer = polygon(rectangle(0, 1, 0, 1), size)
    first = polygon(rectangle(0.25, 0.5, 0.15, 0.4), size)
    second = polygon(rectangle(0.6, 0.75, 0.6, 0.85), size)
    sides = {"left": [left], "right": [right], "bottom": [bottom], "top": [top]}
    write("buildings.msh", [outer, first, second], sides | {"buildings": first + second})


def l_shape(size: float = 0.056) -> None:
    lines = polygon([(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)], size)
    write("l_shape.msh", [lines], {"outer": lines[2:], "notch": lines[:2]})


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    buildings()
    l_shape()
    gmsh.finalize()
