"""`python -m jmlmc --check`."""

import jax
import pytest

from jmlmc import _selfcheck
from jmlmc.__main__ import main
from jmlmc._selfcheck import Case


@pytest.mark.slow
def test_every_kind_of_program_passes(capsys):
    assert main(["--check"]) == 0
    assert capsys.readouterr().out.count("  pass\n") == len(_selfcheck.cases())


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
