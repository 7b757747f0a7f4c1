"""Values as a JSON tree beside the bytes of their arrays. Reading one imports and runs nothing."""

import keyword
import math
import sys
from collections import OrderedDict, namedtuple
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np


class _Record(NamedTuple):
    """`attributes` has the attribute for each stored field, and `build` takes them by keyword."""

    name: str
    attributes: dict[str, str]
    build: Callable[..., Any]


_BY_CLASS: dict[type, _Record] = {}
_BY_NAME: dict[str, _Record] = {}
_STRUCTURE = jax.tree_util.PyTreeDef


class Unknown(Exception):
    """A tree holds a record, or a field of one, that this version does not have."""


def register(name: str, cls: type, fields: str, build: Callable[..., Any] | None = None) -> None:
    """Store instances of `cls` as the record `name`, and read them with `build` or else `cls`.

    `fields` lists the stored names, each with "=attribute" if the code calls it otherwise. They and
    `name` are the format. A field that is added later needs a default, which older files then get.
    """
    attributes = {f.partition("=")[0]: f.rpartition("=")[2] for f in fields.split()}
    _BY_CLASS[cls] = _BY_NAME[name] = _Record(name, attributes, build or cls)


def encode(value: Any, data: bytearray) -> Any:
    """The JSON form of `value`, whose arrays are appended to `data`."""
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"float": repr(value)}
    if kind in _BY_CLASS:
        name, attributes, _ = _BY_CLASS[kind]
        fields = {stored: encode(getattr(value, own), data) for stored, own in attributes.items()}
        return {"record": name, "fields": fields}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
        array, at = np.asarray(value, value.dtype.newbyteorder("<")), len(data)
        data += array.tobytes()
        shape = None if isinstance(value, np.generic) else array.shape
        return {"array": array.dtype.str, "shape": shape, "at": at}
    if kind in (list, tuple):
        items = [encode(item, data) for item in value]
        return items if kind is list else {"tuple": items}
    if kind in (dict, OrderedDict) and all(map(_is_plain, value)):
        pairs = [[encode(k, data), encode(v, data)] for k, v in value.items()]
        return {"dict" if kind is dict else "ordered": pairs}
    if kind is _STRUCTURE:
        return {"structure": encode(value.unflatten(range(value.num_leaves)), data)}
    return _encode_node(value, data)


def _is_plain(key: Any) -> bool:
    if type(key) is tuple:
        return all(map(_is_plain, key))
    is_number = isinstance(key, np.integer | np.floating) or type(key) in (bool, int, float)
    return is_number or key is None or type(key) is str or type(key) in _BY_CLASS


def _encode_node(node: Any, data: bytearray) -> Any:
    """Any other node of a pytree, as a container that keeps its children in their order."""
    kind = type(node)
    if jax.tree_util.all_leaves([node]):
        raise TypeError(f"A {kind.__qualname__} cannot be stored: it is no array and no pytree.")
    inside = iter([False])  # only the node itself is opened
    found, _ = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(inside, True))
    keys, children = [key for (key,), _ in found], [encode(child, data) for _, child in found]
    if all(isinstance(key, jax.tree_util.GetAttrKey) and _is_name(key.name) for key in keys):
        fields = {key.name: child for key, child in zip(keys, children, strict=True)}
        return {"named": kind.__qualname__, "module": kind.__module__, "fields": fields}
    if all(
        isinstance(k, jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey) for k in keys
    ):
        return {"tuple": children}
    names = [getattr(key, "key", getattr(key, "name", key)) for key in keys]
    names = [encode(name if _is_plain(name) else str(name), data) for name in names]
    return {"ordered": [list(pair) for pair in zip(names, children, strict=True)]}


def _is_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


@cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    return namedtuple(name if _is_name(name) else "Node", fields)


def _named(module: str, name: str, fields: dict[str, Any]) -> Any:
    """An instance of the named tuple itself if it is already imported, or else of a like one."""
    cls: Any = sys.modules.get(module)
    for part in name.split("."):
        cls = getattr(cls, "__dict__", {}).get(part)
    is_tuple = isinstance(cls, type) and issubclass(cls, tuple)
    if not is_tuple or getattr(cls, "_fields", None) != tuple(fields):
        cls = _stand_in(name.rpartition(".")[2], tuple(fields))
    return tuple.__new__(cls, fields.values())


class Arrays:
    """The bytes of a file's arrays. All that is read of them together is no more than they are."""

    def __init__(self, data: bytes) -> None:
        self._data, self._left = data, len(data)

    def read(self, name: str, shape: list[int] | None, at: int) -> Any:
        if not all(type(n) is int and 0 <= n < 2**31 for n in shape or ()):
            raise ValueError(f"{shape} is no shape.")
        self._left -= (count := math.prod(shape or ())) * np.dtype(name).itemsize
        if self._left < 0:
            raise ValueError("The arrays are larger than the file.")
        array = np.frombuffer(self._data, name, count, at)
        return array[0] if shape is None else array.reshape(shape).copy()


def decode(tree: Any, data: Arrays) -> Any:
    """The value that `encode` turned into `tree` and `data`."""

    def each(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: decode(field, data) for name, field in fields.items()}

    match tree:
        case list():
            return [decode(item, data) for item in tree]
        case {"array": name, "shape": shape, "at": at} if np.dtype(name).kind in "biuf":
            return data.read(name, shape, at)
        case {"tuple": items}:
            return tuple(decode(items, data))
        case {"dict": pairs}:
            return dict(decode(pairs, data))
        case {"ordered": pairs}:
            return OrderedDict(decode(pairs, data))
        case {"float": text}:
            return float(text)
        case {"structure": example}:
            return jax.tree.structure(decode(example, data))
        case {"named": name, "module": module, "fields": fields}:
            return _named(module, name, each(fields))
        case {"record": name, "fields": fields}:
            fields = each(fields)
            try:
                _, attributes, build = _BY_NAME[name]
                return build(**{attributes[stored]: field for stored, field in fields.items()})
            except (KeyError, TypeError):
                raise Unknown(f"a record {name!r} with the fields {', '.join(fields)}") from None
        case dict():
            raise Unknown(f"an entry with the keys {', '.join(tree)}")
    return tree
