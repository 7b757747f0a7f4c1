"""A Gmsh file, cut down to what meshio reads rightly, and its physical groups."""

import re
import struct
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np


def _section(text: bytes, name: bytes) -> bytes | None:
    start, end = re.search(rb"\$%b[ \t\r]*\n" % name, text), text.rfind(b"$End" + name)
    return text[start.start() : end] + b"$End%b\n" % name if start and end > start.start() else None


def plain(text: bytes) -> bytes:
    """Its format, nodes and elements.

    meshio fails on the rest if only some elements are in physical groups, as with Mesh.SaveAll.
    """
    if _section(text, b"ParametricNodes"):
        raise ValueError("it has parametric nodes")
    sections = []
    for name in (b"MeshFormat", b"Nodes", b"Elements"):
        if not (found := _section(text, name)):
            raise ValueError(f"it has no complete ${name.decode()} section")
        sections.append(found)
    # Gmsh calls its format 4.0 "4", which meshio takes for 4.1.
    return re.sub(rb"\n4 ", b"\n4.0 ", sections[0], count=1) + b"".join(sections[1:])


class Model(NamedTuple):
    """What `plain` leaves out. Format 2.2 has only the names.

    Attributes:
        dim: That of the model, or 0 if the file does not tell.
        names: Of the physical groups, by their dimension and number.
        groups: The numbers of the groups that a point, curve, surface or volume is in, likewise.
    """

    dim: int
    names: dict[tuple[int, int], str]
    groups: dict[tuple[int, int], list[int]] | None


def _reader(body: bytes, is_binary: bool) -> Callable[[int, str], list[Any]]:
    """Gives the next so many numbers, whose type `struct` has a letter for."""
    words, at = iter(body.split()), 0

    def read(count: int, kind: str) -> list[Any]:
        nonlocal at
        if not is_binary:
            return list(map(float if kind == "d" else int, islice(words, count)))
        start, at = at, at + count * struct.calcsize(kind)
        return list(struct.unpack_from(f"{count}{kind}", body, start))

    return read


def model(text: bytes) -> Model:
    listed = (_section(text, b"PhysicalNames") or b"").decode(errors="replace")
    names = {(int(d), int(n)): name for d, n, name in re.findall(r'(\d) +(\d+) +"(.+)"', listed)}
    if not (entities := _section(text, b"Entities")):
        return Model(0, names, None)
    version, kind = (_section(text, b"MeshFormat") or b"").split()[1:3]
    read, groups = _reader(entities.partition(b"\n")[2], kind == b"1"), {}
    for dim, count in enumerate(read(4, "Q")):
        for _ in range(count):
            (number,) = read(1, "i")
            read(6 if dim or version in (b"4", b"4.0") else 3, "d")  # where it is
            groups[dim, number] = list(map(abs, read(read(1, "Q")[0], "i")))
            if dim:
                read(read(1, "Q")[0], "i")  # what bounds it
    return Model(max((dim for dim, _ in groups), default=0), names, groups)


def physical_groups(mesh: Any, known: Model, dim: int) -> dict[str, list[Any]]:
    """The elements of one dimension in a mesh of meshio, by name. A group without a name goes by
    its number."""
    found: dict[str, list[Any]] = {}
    key = "gmsh:physical" if known.groups is None else "gmsh:geometrical"
    for block, tags in zip(mesh.cells, mesh.cell_data.get(key, ()), strict=False):
        for tag in np.unique(tags).tolist() if block.dim == dim else ():
            groups = [abs(tag)] if known.groups is None else known.groups.get((dim, tag), [])
            for group in filter(None, groups):
                name = known.names.get((dim, group), str(group))
                found.setdefault(name, []).append(block.data[tags == tag])
    return found
