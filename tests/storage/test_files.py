import dataclasses
import errno
import math
import os
from collections import OrderedDict
from dataclasses import fields as fields_of
from dataclasses import is_dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmlmc
import solvers
from jmlmc.storage import files, trees
from models import doubling

pytestmark = pytest.mark.usefixtures("light_compilation")

FIXTURES = Path(__file__).parent


class Greeks(NamedTuple):
    vega: float
    delta: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Flow:
    speed: float
    depth: float


def nested(seed, level):
    q = solvers.geometric(seed, level)
    return {"b": [q, None], "a": Greeks(2 * q, np.full(2, -q)), "c": Flow(3 * q, 4 * q)}


@pytest.fixture(scope="module")
def result():
    return jmlmc.mlmc(jmlmc.external(nested), tol=1.0, cost=doubling)


def again(value):
    return files.loads(files.dumps(value), "it")


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
KEYS = st.text() | st.integers() | st.tuples(st.integers(), st.none())


@given(
    st.recursive(
        LEAVES, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(KEYS, x), max_leaves=8
    )
)
def test_plain_values_come_back_exactly(value):
    assert repr(again(value)) == repr(value)


def test_arrays_keep_their_types_shapes_and_bits():
    values = [np.float64(0.1), np.float32("nan"), np.zeros((0, 3), int), np.array(math.inf)]
    values += [np.arange(6, dtype=np.uint64).reshape(2, 3).T, OrderedDict(z=np.True_, a=-0.0)]
    assert repr(again(values)) == repr(values)
    with pytest.raises(TypeError, match="cannot be stored"):
        files.dumps(np.array([print]))


@pytest.mark.parametrize("rule", [jmlmc.Lattice([1, 5], 16, tent=False), jmlmc.Halton([2, 9])])
def test_a_rule_comes_back_as_itself(rule):
    assert type(again(rule)) is type(rule)
    np.testing.assert_equal(vars(again(rule)), vars(rule))


def test_a_loaded_result_is_the_saved_one_and_prints_and_plots(result, tmp_path):
    result.save(tmp_path / "result")
    loaded = jmlmc.load(str(tmp_path / "result"))
    assert os.listdir(tmp_path) == ["result"]
    for name in ("value", "error", "bias", "stderr", "interval", "levels", "rates"):
        np.testing.assert_equal(*(jax.tree.leaves(getattr(r, name)) for r in (loaded, result)))
    for name in ("confidence", "converged", "work", "seconds", "warnings", "plan"):
        assert getattr(loaded, name) == getattr(result, name)
    assert type(loaded.value["a"]) is Greeks
    assert loaded.value["b"][1] is None
    assert loaded.value["c"].depth == result.value["c"].depth
    assert (repr(loaded), loaded._repr_html_()) == (repr(result), result._repr_html_())
    assert loaded.plot().axes


def test_a_named_tuple_that_is_not_imported_gets_a_stand_in():
    class Local(NamedTuple):
        z: int
        a: int

    assert repr(again(Local(1, 2))) == "Local(z=1, a=2)"


def test_any_changed_or_missing_byte_is_noticed():
    content = files.dumps({"a": np.arange(3.0)})
    for k in range(len(content)):
        for damaged in (content[:k], content[:k] + bytes([content[k] ^ 1]) + content[k + 1 :]):
            with pytest.raises(ValueError, match="damaged"):
                files.loads(damaged, "it")


def test_a_newer_version_record_or_field_is_refused(result, monkeypatch):
    with pytest.raises(ValueError, match=r"newer format version 2.*Upgrade"):
        files.loads(files.dumps(result).replace(b"jmlmc 1", b"jmlmc 2", 1), "it")
    for name, fields in (("novel", {}), ("rates", {"delta": "delta"})):
        monkeypatch.setitem(trees._BY_CLASS, Greeks, (name, fields, Greeks))
        with pytest.raises(ValueError, match=f"newer format.*{name}"):
            again(Greeks(1, 2))


def test_a_full_disk_leaves_the_old_file_and_no_other(result, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "result").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*result"):
        result.save(path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["result"], b"old")


@pytest.mark.parametrize("version", range(1, files.VERSION + 1))
def test_a_file_of_each_version_loads_and_resumes(version):
    """The file is this call's checkpoint at the time, with `max_work=1500` added."""
    loaded = jmlmc.load(FIXTURES / f"version{version}.jmlmc")
    assert not loaded.converged
    assert "max_work" in repr(loaded)
    assert loaded.work <= 1500
    sampler = jmlmc.external(solvers.of_inputs, inputs=jmlmc.Normal(n=2))
    statistic = {"mean": jmlmc.Mean(), "variance": jmlmc.CentralMoment(2)}
    resumed = jmlmc.mlqmc(sampler, tol=0.1, statistic=statistic, cost=doubling, resume=loaded)
    assert resumed.converged
    assert resumed.value == pytest.approx({"mean": 1, "variance": 1}, abs=0.2)
    assert resumed.seconds > loaded.seconds


def test_the_table_of_stored_names_leaves_no_field_of_a_record_out():
    records = [each for each in trees._BY_CLASS if hasattr(each, "_fields") or is_dataclass(each)]
    assert len(records) > 20
    for each in records:
        own = getattr(each, "_fields", None) or [f.name for f in fields_of(each) if f.init]
        assert set(own) == set(trees._BY_CLASS[each].attributes.values()), each
