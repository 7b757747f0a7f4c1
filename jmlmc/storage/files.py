"""A value as a file: a version, a checksum, a JSON tree and arrays, written atomically."""

import contextlib
import hashlib
import json
import os
import re
import uuid
from pathlib import Path
from typing import Any

from jmlmc.storage import trees

VERSION = 1

_MAGIC = b"jmlmc "
_UPGRADE = "Upgrade jmlmc to read it."


class Refused(ValueError):
    """A file or an earlier result cannot be used. It is left as it was."""


def as_path(name: str, path: Any) -> Path:
    """The argument `name`, as the file that it leads to."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {path!r}.")
    return Path(path).expanduser().resolve()


def dumps(value: Any) -> bytes:
    data = bytearray()
    text = json.dumps(trees.encode(value, data), allow_nan=False, separators=(",", ":"))
    body = text.encode() + b"\n" + data
    return b"%b%d %b\n%b" % (_MAGIC, VERSION, hashlib.sha256(body).hexdigest().encode(), body)


def loads(content: bytes, label: str) -> Any:
    """The value in `content`. `label` names its origin in an error."""
    first, _, body = content.partition(b"\n")
    if not (header := re.fullmatch(_MAGIC + rb"(\d{1,9}) (.*)", first)):
        raise Refused(f"{label} is damaged, or is not a file of jmlmc. Use another path.")
    if (version := int(header[1])) > VERSION:
        raise Refused(
            f"{label} has the newer format version {version}, and this jmlmc reads versions up to"
            f" {VERSION}. {_UPGRADE}"
        )
    if version < 1 or header[2] != hashlib.sha256(body).hexdigest().encode():
        raise Refused(
            f"{label} is damaged: its checksum is wrong. Restore it, or use another path."
        )
    text, _, data = body.partition(b"\n")
    try:
        return trees.decode(json.loads(text), trees.Arrays(data))
    except trees.Unknown as unknown:
        raise Refused(f"{label} has a newer format: it holds {unknown}. {_UPGRADE}") from None
    except Exception as error:  # its checksum is right, so another program has written it
        raise Refused(
            f"{label} is damaged: jmlmc did not write what it holds ({type(error).__name__})."
            " Restore it, or use another path."
        ) from error


def read(name: str, path: Path) -> Any:
    """The value in the file that the argument `name` gave."""
    with path.open("rb") as file:
        start = file.read(len(_MAGIC))  # a wrong path may lead to a huge file
        return loads(start + file.read() if start == _MAGIC else start, f"{name} '{path}'")


def write(path: Path, value: Any) -> None:
    """Replace the file by `value`, or else leave it as it was."""
    content = dumps(value)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name on no data
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
