"""Imports run one way, and importing the package leaves the process as it was."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

UNTOUCHED = """
import logging, os, random, sys, threading, warnings
import jax, numpy as np

def settings():
    return (
        dict(jax.config.values), dict(os.environ), list(warnings.filters), np.geterr(),
        np.get_printoptions(), np.random.get_state()[1].tolist(), random.getstate(),
        list(logging.root.handlers), sys.getrecursionlimit(), threading.active_count(),
    )

before, loaded = settings(), set(sys.modules)
import jmlmc
assert settings() == before
new = {name.partition(".")[0] for name in set(sys.modules) - loaded} - sys.stdlib_module_names
assert new <= {"jmlmc", "jmlmc_kernels", "jax", "numpy", "__mp_main__"}, new
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def order(package):
    """The package's folders and top modules, each after all that it imports."""
    needs = defaultdict(set)
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        needs[part] |= {n[1] for n in imported(path) if n[0] == package.name and n[1:]} - {part}
    return list(TopologicalSorter(needs).static_order())


def test_no_two_parts_import_each_other():
    parts = order(ROOT / "jmlmc")
    assert parts.index("planning") < parts.index("execution") < parts.index("methods")


def test_a_cycle_would_be_found(tmp_path):
    (tmp_path / "a.py").write_text(f"from {tmp_path.name} import b")
    (tmp_path / "b.py").write_text(f"def late():\n    import {tmp_path.name}.a")
    with pytest.raises(CycleError):
        order(tmp_path)


@pytest.mark.parametrize(("folder", "banned"), [("kernels", "jmlmc"), ("jmlmc/planning", "jax")])
def test_a_lower_layer_does_without(folder, banned):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    assert [path for path in paths if any(name[0] == banned for name in imported(path))] == []


def test_importing_changes_no_setting_and_loads_no_other_library():
    subprocess.run([sys.executable, "-c", UNTOUCHED], check=True)
