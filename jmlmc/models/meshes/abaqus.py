"""An Abaqus input file, cut down to what meshio reads rightly.

meshio keeps only the last block of nodes, ends a block at a comment, ignores instances, and knows
few of the names of a triangle or a tetrahedron.
"""

import re
from pathlib import Path

_KNOWN_AS = {
    "T3D2": r"(?:[AD]C1D|T[23]D)2",
    "CPS3": r"(?:CPS|CPEG?|CG?AX|[AD]C2D|[AD]CAX|[MR]3D|D?S|STRI)3",
    "C3D4": r"[ADF]?C3D4",
}
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_DEEPEST = 16  # files that include each other


def _text(path: Path, depth: int = 0) -> str:
    """In capitals, without comments, and with the files that it includes."""

    def included(line: re.Match[str]) -> str:
        if not (other := path.parent / line[1].strip(' "')).is_file() or depth == _DEEPEST:
            raise ValueError(f"it includes {other}, which is missing or includes it again")
        return _text(other, depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", path.read_text("utf-8-sig", "replace"))
    return re.sub(r"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text).upper()


def _element(options: str) -> str:
    kind = "".join(re.findall(r"TYPE=(\w+)", options))
    kind = next((k for k, names in _KNOWN_AS.items() if re.fullmatch(names + "[A-Z]*", kind)), kind)
    return f"*ELEMENT, TYPE={kind}\n"


def plain(path: Path) -> bytes:
    """One block of nodes, and then the elements. Raises if they would not be the file's mesh."""
    pieces = re.split(r"(?m)^[ \t]*\*([A-Z ]+)(.*)", _text(path))[1:]
    keywords = [word.strip() for word in pieces[::3]]
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise ValueError("it has several parts or instances")
    nodes, elements, is_inside = [], [], "PART" not in keywords
    for keyword, options, data in zip(keywords, pieces[1::3], pieces[2::3], strict=True):
        options = re.sub(r"\s", "", options)
        if keyword in ("INSTANCE", "SYSTEM") and re.search("[1-9]", data):
            raise ValueError(f"its *{keyword} moves the nodes")
        if keyword in _GENERATING or (keyword == "NODE" and re.search("SYSTEM=[CS]", options)):
            raise ValueError(f"its *{keyword}{options} computes nodes or elements")
        if keyword in ("NODE", "ELEMENT") and "INPUT=" in options:
            raise ValueError(f"its *{keyword} has its data in another file")
        # An assembly's own nodes are reference points, which are numbered apart.
        if keyword.removeprefix("END ") in ("PART", "INSTANCE"):
            is_inside = not keyword.startswith("END")
        elif is_inside and keyword == "NODE":
            nodes += [line.rstrip(", \t") for line in data.splitlines() if line.strip()]
        elif is_inside and keyword == "ELEMENT":
            elements.append(_element(options) + data.strip())
    if len({line.partition(",")[0].strip() for line in nodes}) < len(nodes):
        raise ValueError("it gives one number to several nodes")
    return "\n".join(["*NODE", *nodes, *elements, ""]).encode()
