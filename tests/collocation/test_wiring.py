"""`misc` with outside solvers, checkpoints and stored results."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jmlmc

INPUTS = jmlmc.Uniform(-1, 1, n=2)
TRUTH = math.sinh(1) * math.sinh(0.5) / 0.5


class Log(set):
    """The solves so far. As a set, it is no part of what identifies the solver."""

    __slots__ = ("most",)


LOG = Log()


def solver(y, level, slope):
    if len(LOG) >= LOG.most:
        raise ConnectionError("no licence")
    assert (level, *y) not in LOG or not (y.any() or level)  # each call looks at the centre
    LOG.add((level, *y))
    return np.exp(y[0] + slope * y[1]) * (1 + 4.0**-level)


@pytest.fixture(autouse=True)
def fresh_log():
    LOG.clear()
    LOG.most = math.inf


def test_an_outside_solver_on_threads_and_its_stored_result(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        result = jmlmc.misc(jmlmc.external(solver, threads, inputs=INPUTS), args=(0.5,), tol=1e-7)
    assert result.converged
    assert abs(result.value - TRUTH) < 1e-7
    assert result.solves == len(LOG)
    result.save(tmp_path / "result")
    loaded = jmlmc.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    np.testing.assert_array_equal(loaded.surrogate.sobol, result.surrogate.sobol)


def test_a_checkpoint_keeps_the_solves_before_a_crash(tmp_path):
    sampler, path = jmlmc.external(solver, inputs=INPUTS), tmp_path / "run"
    LOG.most = 150
    with pytest.raises(jmlmc.SampleError, match="no licence"):
        jmlmc.misc(sampler, args=(0.5,), tol=1e-7, checkpoint=path)
    before, content = set(LOG), path.read_bytes()
    LOG.clear()
    LOG.most = math.inf
    with pytest.raises(ValueError, match="another problem"):
        jmlmc.misc(sampler, args=(0.6,), tol=1e-7, checkpoint=path)
    assert path.read_bytes() == content

    result = jmlmc.misc(sampler, args=(0.5,), tol=1e-7, checkpoint=path)
    assert abs(result.value - TRUTH) < 1e-7
    assert len(before & LOG) < len(before) / 2
    assert jmlmc.load(path).value == result.value


def test_args_never_take_the_place_of_a_level_that_precedes_a_default():
    def model(y, level, mean=1.0):
        return mean + y[0] + 4.0**-level

    assert abs(jmlmc.misc(jmlmc.from_inputs(model, INPUTS), args=(3.0,), tol=0.01).value - 3) < 0.01
