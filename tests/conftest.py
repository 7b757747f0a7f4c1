import gc
import signal
import tempfile
import threading
from collections import OrderedDict

import jax
import matplotlib
import pytest
from hypothesis import settings

from internals import keep_to
from jmlmc.execution import cache, workers
from jmlmc.execution.tiers import Tier

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
# Tracing makes many small objects. At Python's default threshold, the search for cycles among them
# takes a fifteenth of the suite's time.
gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Give `slow` to the cases of a test that its `slow_except` does not name."""
    made = yield
    if isinstance(made, list) and made and (mark := made[0].get_closest_marker("slow_except")):
        cases = {item.callspec.id: item for item in made}
        if unknown := set(mark.args) - set(cases):
            raise ValueError(f"slow_except names {sorted(unknown)}. The ids are {list(cases)}.")
        for name in cases.keys() - mark.args:
            cases[name].add_marker(pytest.mark.slow)
    return made


def pytest_collection_modifyitems(session, config, items):
    """Leave the slow tests out, unless `-m` chooses or the command names their file."""
    if config.getoption("markexpr"):
        return
    kept, left = [], []
    for item in items:
        is_left = item.get_closest_marker("slow") and not session.isinitpath(item.path)
        (left if is_left else kept).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.fixture(scope="session", autouse=True)
def compile_equal_programs_once():
    """Most of the suite's time is compilation. Each process has a cache of its own, since JAX
    does not write entries atomically."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if jax.config.jax_compilation_cache_dir is None:
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        yield


@pytest.fixture
def light_compilation(request):
    """For tests of methods and examples, where XLA's optimisations cost more than they save."""
    before = jax.config.read("jax_disable_most_optimizations")
    is_light = not request.node.get_closest_marker("samples_much")
    jax.config.update("jax_disable_most_optimizations", is_light)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimised(monkeypatch):
    """For tests of the programs of long runs, with the samples of short ones."""
    keep_to(Tier.OPTIMISED, monkeypatch.setattr)


@pytest.fixture(params=[Tier.INTERPRETED, Tier.OPTIMISED], ids=["interpreted", "optimised"])
def either_tier(request, monkeypatch):
    keep_to(request.param, monkeypatch.setattr)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """Have SIGINT raise `KeyboardInterrupt`. A process started in the background ignores it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry for each program that XLA compiles, from an empty cache."""
    # An earlier run that was cut short may still be compiling. Wait until every worker is free.
    together = threading.Barrier(workers.cores())
    for task in [workers.submit(together.wait, 120) for _ in range(together.parties)]:
        task.result()
    monkeypatch.setattr(cache, "_entries", OrderedDict())  # later tests get the old ones back
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def lowered_for(monkeypatch, optimised):
    """Given platforms, a list that gains the text for those of each program that a run uses."""
    modules, compiled = [], cache.compiled

    def start(*platforms):
        def exporting(name, traces, program, examples, **how):
            exported = jax.export.export(jax.jit(program()), platforms=platforms)(*examples)
            modules.append(exported.mlir_module())
            return compiled(name, traces, program, examples, **how)

        monkeypatch.setattr(cache, "compiled", exporting)
        return modules

    return start
