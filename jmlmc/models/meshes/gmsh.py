"""A Gmsh file, cut down to what meshio reads rightly."""

import re
import struct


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


def dimension(text: bytes) -> int:
    """That of the model, from its numbers of points, curves, surfaces and volumes. 0 if the file
    does not tell, as in format 2.2."""
    if not (entities := _section(text, b"Entities")):
        return 0
    body = entities.partition(b"\n")[2]
    is_binary = (_section(text, b"MeshFormat") or b"").split()[2:3] == [b"1"]
    counts = struct.unpack_from("4Q", body) if is_binary else map(int, body.split(None, 4)[:4])
    return max((dim for dim, count in enumerate(counts) if count), default=0)
