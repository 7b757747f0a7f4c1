"""`python -m jmlmc --check`."""

from types import SimpleNamespace

import jax
import pytest

from jmlmc import _selfcheck
from jmlmc.__main__ import main
from jmlmc._jax import compiler
from jmlmc._selfcheck import Case
from jmlmc.execution import workers


def test_a_wrong_value_and_an_error_fail_and_hide_no_other_row(monkeypatch, capsys):
    def giving(value):
        return lambda: lambda: (value, 0.01)

    cases = [
        Case("wrong", giving(1.1), 1.0),
        Case("nan", giving(float("nan")), 1.0),
        Case("raises", lambda: 1 / 0, 1.0),
        Case("right", giving(1.02), 1.0),
    ]
    monkeypatch.setattr(_selfcheck, "cases", lambda: cases)
    assert main(["--check"]) == 1
    printed = capsys.readouterr().out
    rows = {line.split()[0]: line for line in printed.splitlines() if line}
    assert "FAIL: it is over 5.0e-02 from the truth" in rows["wrong"]
    assert "FAIL" in rows["nan"]
    assert "FAIL: ZeroDivisionError" in rows["raises"]
    assert rows["right"].endswith("pass")
    assert "3 failed" in printed
    assert jax.__version__ in printed


def test_other_samples_than_the_cpus_fail_although_they_are_near_the_truth(monkeypatch, capsys):
    device = jax.devices()[0]

    def estimate():
        return 1 + 0.01 * (jax.config.jax_default_device == device), 0.01

    monkeypatch.setattr(_selfcheck, "cases", lambda: [Case("other", lambda: estimate, 1.0)])
    assert not _selfcheck.report(device, "cpu")
    assert "FAIL: the CPU gives 1.000000" in capsys.readouterr().out


@pytest.mark.slow
def test_each_kind_passes_in_an_accelerators_form_against_the_cpus(monkeypatch, capsys):
    device = jax.devices()[0]
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**28})
    monkeypatch.setattr(workers, "devices", lambda: [card])
    compiled = compiler.compiled  # a CPU is slow with a GPU's options
    monkeypatch.setattr(compiler, "compiled", lambda own, _: compiled(own, compiler.FAST_OPTIONS))
    assert _selfcheck.report(device, "cpu"), capsys.readouterr().out
