"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio's reader does not serve: it fails when only some entities are in a physical group,
keeps one group for each entity, and prints to the terminal.
"""

import re
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.mesh_blocks import Block, MeshFile, shape_and_nodes
from pde_m3c.readers.text import read_text
from pde_m3c.readers.unpacking import unpacked

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+) +([01]) +([48])[ \r]*\n")
_SECTION = re.compile(rb"^ *\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)

Groups = dict[tuple[int, int], list[int]]


class _Numbers:
    """The numbers of one section, taken in order. `size` is the bytes of a size_t, 0 in text."""

    def __init__(self, body: bytes, size: int) -> None:
        self.binary = bool(size)
        self._size = f"<u{size or 8}"
        self._source: Any = body if size else np.array(body.split(), dtype=np.float64)
        self._at = 0

    def take(self, count: int, dtype: Any) -> Any:
        length = count * (np.dtype(dtype).itemsize if self.binary else 1)
        if not 0 <= length <= len(self._source) - self._at:
            raise ValueError("a section holds fewer numbers than it declares")
        part = self._source[self._at : self._at + length]
        self._at += length
        return np.frombuffer(part, dtype) if self.binary else part

    def floats(self, count: int) -> Array:
        return self.take(count, "<f8")

    def ints(self, count: int) -> list[int]:
        return self.take(count, "<i4").astype(np.int64).tolist()

    def sizes(self, count: int) -> Indices:
        return self.take(count, self._size).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def left(self) -> int:
        """How many numbers of a text section, or 4-byte integers of a binary one, remain."""
        return (len(self._source) - self._at) // (4 if self.binary else 1)

    def finish(self) -> None:
        if self.left():
            raise ValueError("a section holds more numbers than it declares")


def read_gmsh(path: Path) -> MeshFile:
    content = unpacked(path, 10)
    if not ((header := _FORMAT.search(content[:4096])) and header[2] == b"1"):
        content = read_text(path).encode()
    if not (header := _FORMAT.search(content)):
        raise InputError(f"{path} is not a Gmsh mesh: it has no $MeshFormat section")
    version, size = header[1].decode(), int(header[3]) if header[2] == b"1" else 0
    version = re.sub(r"\.?0*$", "", version) if "." in version else version
    if version not in ("2", "2.1", "2.2", "4.1"):
        raise InputError(f"{path} has Gmsh format {version}; save it as 4.1 or 2.2")
    if size and not content.startswith(b"\1\0\0\0", header.end()):
        raise InputError(f"{path} is big-endian or corrupt; save it as text")
    sections = _sections(path, content)
    notes: tuple[str, ...] = ()
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        notes = (
            f"{path} has a $Periodic section, but periodic boundaries are not supported: the "
            "paired sides are separate boundaries, for the PDE and for the prior.",
        )
    if version == "4.1":
        groups: Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _groups_41(_Numbers(sections[name], size), name != "Entities")
        labels, points = _nodes_41(path, _Numbers(sections["Nodes"], size))
        blocks = _elements_41(path, _Numbers(sections["Elements"], size), groups)
    else:
        labels, points = _nodes_22(path, sections["Nodes"], size)
        blocks = _elements_22(path, sections["Elements"], size)
    named = _NAME.findall(sections.get("PhysicalNames", b"").decode(errors="replace"))
    names = {(int(dimension), int(tag)): name for dimension, tag, name in named}
    return MeshFile(points, _with_indices(path, blocks, labels), names, notes)


def _sections(path: Path, content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    at = 0
    while opening := _SECTION.search(content, at):
        name = opening[1].decode()
        end = content.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise InputError(f"{path} is truncated: ${name} has no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"{path} has several ${name} sections; save it again with Gmsh")
        sections[name], at = content[opening.end() : end], end + 1
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"{path} has no ${name} section: it is truncated, or was not meshed")
    return sections


def _element_type(path: Path, code: int) -> tuple[str, int]:
    if code not in gmsh_to_meshio_type:
        raise InputError(f"{path} has elements of Gmsh type {code}, which is not supported")
    return shape_and_nodes(gmsh_to_meshio_type[code])


def _groups_41(numbers: _Numbers, partitioned: bool) -> Groups:
    """The physical groups of each entity, by its dimension and tag."""
    if partitioned:
        numbers.size()  # partitions
        numbers.ints(2 * numbers.size())  # ghost entities
    groups = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints(1)
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = numbers.ints(2)
                numbers.ints(numbers.size())  # its partitions
            numbers.floats(6 if dimension else 3)  # bounding box
            tags = numbers.ints(numbers.size())
            # The cut between two partitions carries the groups of the region that it cuts.
            groups[dimension, entity] = tags if parent_dimension == dimension else []
            if dimension:
                numbers.ints(numbers.size())  # bounding entities
    return groups


def _nodes_41(path: Path, numbers: _Numbers) -> tuple[Indices, Array]:
    blocks, total, _, _ = numbers.sizes(4).tolist()
    require_memory(32 * total, f"the {total:,} nodes of {path}")
    labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = numbers.ints(3)
        count, width = numbers.size(), 3 + (dimension if parametric else 0)
        labels.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(labels), np.concatenate(points)


def _elements_41(path: Path, numbers: _Numbers, groups: Groups) -> list[Block]:
    block_count, total, _, _ = numbers.sizes(4).tolist()
    require_memory(32 * total, f"the {total:,} elements of {path}")
    blocks = []
    for _ in range(block_count):
        dimension, entity, code = numbers.ints(3)
        count, (shape, width) = numbers.size(), _element_type(path, code)
        nodes = numbers.sizes(count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        # A minus sign on a group only reverses the entity's orientation.
        for tag in groups.get((dimension, entity)) or [0]:
            blocks.append(Block(shape, nodes, np.full(count, abs(tag)) if tag else None))
    numbers.finish()
    return blocks


def _counted(path: Path, body: bytes, size: int, what: str) -> tuple[int, _Numbers]:
    """A section of format 2.2, which begins with its count as text even if it is binary."""
    line, _, rest = body.partition(b"\n")
    require_memory(32 * int(line), f"the {int(line):,} {what} of {path}")
    return int(line), _Numbers(rest, size)


def _nodes_22(path: Path, body: bytes, size: int) -> tuple[Indices, Array]:
    count, numbers = _counted(path, body, size, "nodes")
    if size:
        records = numbers.take(count, [("label", "<i4"), ("point", "<f8", 3)])
        labels, points = records["label"], records["point"]
    else:
        table = numbers.floats(4 * count).reshape(count, 4)
        labels, points = table[:, 0], table[:, 1:]
    numbers.finish()
    return labels.astype(np.int64), points


def _elements_22(path: Path, body: bytes, size: int) -> list[Block]:
    count, numbers = _counted(path, body, size, "elements")
    values, at = numbers.ints(numbers.left()), 0
    elements: list[tuple[str, int, list[int]]] = []
    while at < len(values):
        # A text line is label, type, tag count; a binary run is type, length, tag count.
        code, length = values[at : at + 2] if size else (values[at + 1], 1)
        tag_count, (shape, width) = values[at + 2], _element_type(path, code)
        at += 3
        step = bool(size) + tag_count + width
        if min(tag_count, length) < 0 or at + length * step > len(values):
            raise ValueError("an element is incomplete")
        for _ in range(length):
            at += step
            tag = abs(values[at - width - tag_count]) if tag_count else 0
            elements.append((shape, tag, values[at - width : at]))
    if len(elements) != count:
        raise ValueError(f"$Elements declares {count} elements but holds {len(elements)}")
    blocks = []
    for (shape, _, tagged), run in groupby(elements, lambda e: (e[0], len(e[2]), e[1] != 0)):
        _, tags, nodes = zip(*run, strict=True)
        blocks.append(Block(shape, np.array(nodes), np.array(tags) if tagged else None))
    return blocks


def _with_indices(path: Path, blocks: list[Block], labels: Indices) -> list[Block]:
    """Replace node labels, which may have gaps and any order, by positions in the file."""
    known, positions = np.unique(labels, return_index=True)
    if len(known) < len(labels):
        raise InputError(f"{path} is corrupt: two nodes have the same number")
    result = []
    for block in blocks:
        found = np.searchsorted(known, block.nodes).clip(max=len(known) - 1)
        if len(absent := block.nodes[known[found] != block.nodes]):
            raise InputError(
                f"{path} is corrupt: an element uses node {absent[0]}, which is absent"
            )
        result.append(Block(block.shape, positions[found], block.tags))
    return result
