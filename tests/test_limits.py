"""Limits and Ctrl-C hold while a run is still tracing or compiling."""

import itertools
import signal
import sys
import threading
import time

import jax.numpy as jnp
import pytest

import jmlmc
from children import answer, child
from jmlmc._jax import compiler
from jmlmc.run import supervisor
from models import CALL


def test_max_seconds_ends_a_run_during_its_first_compilation(monkeypatch, optimised):
    released, compiled, shift = threading.Event(), compiler.compiled, 0.4271

    def model(key):
        return jnp.tanh(shift * jmlmc.normal(key))  # new to the cache of programs

    monkeypatch.setattr(supervisor, "_GRACE_CPU_SECONDS", 0.0)
    monkeypatch.setattr(compiler, "compiled", lambda *given: released.wait(60) and compiled(*given))
    try:
        with pytest.raises(TimeoutError, match="max_seconds before its first estimate"):
            jmlmc.mc(model, tol=0.1, max_seconds=0.5)
    finally:
        released.set()
    assert jmlmc.mc(model, tol=0.1).converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mlmc", "mlqmc"])
def test_a_tolerance_far_out_of_reach_is_given_up_early(name, float64):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        result = getattr(jmlmc, name)(CALL.sampler, tol=1e-12)
    assert caught[-1].message.code == "too_long"
    assert not result.converged


def after_ctrl_c_in_the_first_lowering():
    """The value of a second call, when the first is interrupted as JAX imports its dialects."""
    imports = itertools.count()

    class Interrupting:
        def find_spec(self, name, *_):
            if name.endswith("_mhlo_ops_gen") and not next(imports):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                time.sleep(0.1)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background process ignores it
    sys.meta_path.insert(0, Interrupting())
    try:
        jmlmc.mc(jmlmc.normal, samples=10)
    except KeyboardInterrupt:
        return jmlmc.mc(jmlmc.normal, samples=10).value


@pytest.mark.slow
def test_ctrl_c_in_the_first_call_does_not_break_the_next():
    with child("test_limits", "after_ctrl_c_in_the_first_lowering") as process:
        assert answer(process) == jmlmc.mc(jmlmc.normal, samples=10).value
