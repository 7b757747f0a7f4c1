"""Whatever the library parses or checks itself gives a result, a ValueError or a TypeError."""

import contextlib
import hashlib
import inspect
import json
import math
import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jmlmc
from jmlmc.storage import files
from models import doubling, quietly

MEMORY = 2**26


@contextlib.contextmanager
def result_or_refusal():
    tracemalloc.start()
    try:
        with contextlib.suppress(ValueError, TypeError):
            yield
        assert tracemalloc.get_traced_memory()[1] < MEMORY
    finally:
        tracemalloc.stop()


def solver(seed, level):
    return (seed % 1000 / 1000 + 1) * (1 + 2.0 ** -np.sum(level))


@cache
def stored():
    """A whole file, and its tree and its arrays."""
    content = files.dumps(jmlmc.mlmc(jmlmc.external(solver), samples=[8, 4], cost=doubling))
    _, text, data = content.split(b"\n", 2)
    return content, text, data


def sealed(text, data=b""):
    """With a right checksum, as another program would write it."""
    body = text + b"\n" + data
    return b"jmlmc 1 %b\n%b" % (hashlib.sha256(body).hexdigest().encode(), body)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_truncated_or_altered_file_is_refused(share, flip):
    content = stored()[0]
    at = int(share * len(content))
    altered = content[:at] + bytes([content[at] ^ flip]) + content[at + 1 :]
    for damaged in (content[:at], altered):
        with pytest.raises(ValueError, match=r"damaged|newer format"):
            files.loads(damaged, "It")


NUMBERS = st.sampled_from([0, 1, -1, 2, 3, 0.5, 1e-300, 1e300, 2**31, 2**64, 10**400, True])
ARRAYS = st.fixed_dictionaries(
    {
        "array": st.sampled_from(["<f8", "|b1", "O", "V999999999", "(99999,99999)f8", "", 3]),
        "shape": st.none() | st.lists(NUMBERS, max_size=3),
        "at": NUMBERS,
    }
)
WORDS = st.sampled_from(["tuple", "dict", "ordered", "float", "structure", "record", "fields", ""])
TREES = st.recursive(
    st.none() | NUMBERS | WORDS | ARRAYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=6,
)


def places(tree):
    """Each container in a JSON tree, with each of its keys."""
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from places(tree[key])


@pytest.mark.slow
@settings(max_examples=150)
@given(st.integers(0, 10**6), TREES)
def test_any_tree_in_any_place_of_a_sealed_file(place, graft):
    _, text, data = stored()
    every = list(places(tree := json.loads(text)))
    container, key = every[place % len(every)]
    container[key] = graft
    with result_or_refusal():
        files.loads(sealed(json.dumps(tree).encode(), data), "It")


@pytest.mark.parametrize(
    "text",
    [
        b"[" * 10**5 + b"]" * 10**5,
        b'{"tuple":[' * 2000 + b"]}" * 2000,
        b'{"array":"<f8","shape":[1000000000,1000000000],"at":0}',
        b'{"array":"<f8","shape":[0,1000000000000],"at":0}',
        b'{"array":"<f8","shape":[-1],"at":0}',
        json.dumps([{"array": "<f8", "shape": [2**17], "at": 0}] * 1000).encode(),
    ],
    ids=["lists", "tuples", "huge", "huge and empty", "negative", "one array again and again"],
)
def test_a_deep_or_huge_file_is_refused_in_little_memory(text):
    with result_or_refusal(), pytest.raises(files.Refused, match="damaged"):
        files.loads(sealed(text, bytes(2**20)), "It")
        pytest.fail("it was read")


@pytest.mark.parametrize("depth", [100, 400, 900])
def test_so_it_is_or_else_read_near_the_limit_of_recursion(depth):
    with result_or_refusal():
        files.loads(sealed(b'{"tuple":[' * depth + b"]}" * depth, b""), "It")


ODD = st.sampled_from(
    [None, math.nan, math.inf, -math.inf, 1j, "", "auto", b"x", object(), len, np.zeros((2, 0))]
)
VALUES = st.recursive(
    NUMBERS | ODD,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from([0, 1, "alpha", (0, 1)]), inner, max_size=2)
    ),
    max_leaves=4,
)
KEYWORDS = list(inspect.signature(jmlmc.mlmc).parameters)[1:]
KEYWORDS.remove("checkpoint")  # any string would name a file
OWN = {"mlmc": [], "mimc": ["axes", "index_set"], "mc": ["level"]}


class Accepted(BaseException):
    """The checks are over, and sampling has begun."""


@settings(max_examples=300)
@given(st.sampled_from(list(OWN)), st.integers(0, 99), VALUES)
@example("mlmc", KEYWORDS.index("samples"), [10**400])
def test_any_value_of_any_keyword(estimator, number, value):
    names, calls = KEYWORDS + OWN[estimator], []
    name = names[number % len(names)]

    def counted(seed, level, *args):
        if calls.append(seed) or len(calls) > 2:
            raise Accepted
        return 1.0 + len(calls)

    keywords = {"mlmc": {}, "mimc": {"axes": 2}, "mc": {"level": 1}}[estimator]
    keywords |= {} if name in ("rtol", "rmse", "samples") else {"tol": 0.1}
    with result_or_refusal(), contextlib.suppress(Accepted):
        quietly(getattr(jmlmc, estimator), jmlmc.external(counted), **keywords | {name: value})


CONSTRUCTORS = {
    jmlmc.Normal: 2,
    jmlmc.Uniform: 2,
    jmlmc.LogNormal: 2,
    jmlmc.CorrelatedNormal: 2,
    jmlmc.CDF: 1,
    jmlmc.Density: 1,
    jmlmc.Quantile: 1,
    jmlmc.CVaR: 1,
    jmlmc.CentralMoment: 1,
    jmlmc.MeanPlusStd: 1,
    jmlmc.AtDates: 1,
    jmlmc.ExitTime: 1,
    jmlmc.TotalDegree: 1,
    jmlmc.Mesh: 2,
    jmlmc.Mesh.grid: 2,
}


@settings(max_examples=300)
@given(st.sampled_from(list(CONSTRUCTORS)), VALUES, VALUES)
def test_any_arguments_of_a_declaration(constructor, first, second):
    with result_or_refusal():
        constructor(*(first, second)[: CONSTRUCTORS[constructor]])
