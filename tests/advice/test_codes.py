"""Every warning has a code, which the manual lists and `converged` follows."""

import ast
import copy
import pickle
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jmlmc
from jmlmc import _warnings
from jmlmc.storage import migration
from models import codes, doubling, geometric, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

ROOT = Path(__file__).parents[2]


def written_codes(node):
    """The parts of a program that give a code: `Message(_, here)`, a variable `code`, and a
    statistic's `unknown`."""
    match node:
        case ast.Call(func=ast.Name("Message") | ast.Attribute(attr="stop"), args=[_, code]):
            yield code
        case ast.Assign(targets=[ast.Name("code")]):
            yield node.value
        case ast.Assign(targets=[ast.Tuple([ast.Name("code"), *_])], value=ast.Tuple([code, *_])):
            yield code
        case ast.Assign(targets=[ast.Name("unknown")], value=ast.Tuple([_, code])):
            yield code
        case ast.arguments(args=[*_, ast.arg("code")], defaults=[*_, code]):
            yield code


def test_the_manual_lists_the_codes_of_the_source_and_says_which_may_converge():
    nodes = (
        node
        for path in (ROOT / "jmlmc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    )
    parts = (part for node in nodes for code in written_codes(node) for part in ast.walk(code))
    written = {p.value for p in parts if isinstance(p, ast.Constant) and isinstance(p.value, str)}
    # A limit's code is the name of its keyword, which the source passes along.
    written |= {*_warnings.LIMITS, "max_steps"}
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| (yes|no) \|", page, flags=re.MULTILINE))
    assert set(listed) == written | set(migration._OPENINGS)
    never = _warnings.VALUE_IS_WRONG | _warnings.FELL_SHORT | {"max_steps", "optimiser_stopped"}
    assert {code for code, converges in listed.items() if converges == "no"} == never


def normal(seed, *args):
    return np.random.default_rng(seed).normal()


@pytest.fixture(scope="module")
def sound():
    return jmlmc.mc(jmlmc.external(normal), samples=64)


def test_a_code_is_on_the_raised_warning_and_survives_copies_and_files(tmp_path):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        result = jmlmc.mc(jmlmc.external(normal), tol=1e-3, max_work=100, cost=doubling)
    (raised,) = caught
    assert (raised.message.code, raised.filename) == ("max_work", __file__)
    assert pickle.loads(pickle.dumps(raised.message)).code == "max_work"
    result.save(tmp_path / "result")
    copies = copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result))
    for each in (*copies, jmlmc.load(tmp_path / "result")):
        assert (each.warnings, codes(each)) == ((str(raised.message),), ["max_work"])


PLAIN = {
    "The checkpoint '/a b/c' could not be written (No space left on device)": "checkpoint_failed",
    "The pathwise derivative of output 1 is wrong: over a small step": "gradient_jump",
    "Level (1, 0) has kurtosis 312 in component [2], too high for 1,000 samples": "heavy_tail",
    "The rates are alpha 1.00, beta 1.00 and gamma 1.00.": "infinite_variance",
    "The run was interrupted with an error of 0.1.": "interrupted",
    "The run met max_level with an error of 0.1 where 0.01 was asked": "max_level",
    "The run met max_seconds with an error of 0.1": "max_seconds",
    "The run met max_work with an estimated error of 0.1": "max_work",
    "The differences do not decay: their means up to level 7": "no_decay",
    "Multilevel saves nothing here: it takes 2 times the work": "no_saving",
    "The samples show no variation after 1,024 draws": "no_variation",
    "The model does not look smooth in input 0: at 9 nodes": "not_smooth",
    "The coarse value on level 1 has mean 1.2, but": "not_telescoping",
    "The tolerance 1e-05 is below what float32 can resolve": "rounding",
    "The run ended with an estimated error of 1e-07, which is below what float32": "rounding",
    "1,200 failed samples were skipped (1,200 on level 0)": "skipped_samples",
    "The run gave up with an error of 0.1 where 1e-08 was asked.": "too_long",
    "The run stopped with an error of 0.1 where 0.01 was asked, and a bias": "too_long",
    "The difference on level 3 has variance 0.98 and the quantity itself": "uncoupled",
    "The samples do not pin the statistic down, so its error is unknown.": "unresolved",
    "The error of interpolation is still about 0.1": "unresolved",
    "The levels look unstable: from level 0 to 5": "unstable",
    "The mean cannot be told from zero, so rtol may never be met": "zero_mean",
    "A note that the user added.": "unknown",
}


@pytest.mark.parametrize(("text", "code"), PLAIN.items(), ids=PLAIN.values())
def test_a_warning_stored_as_a_plain_string_gets_its_code(text, code, sound, tmp_path):
    replace(sound, warnings=(text,)).save(tmp_path / "old")
    assert b'"record":"warning"' not in (tmp_path / "old").read_bytes()
    loaded = jmlmc.load(tmp_path / "old")
    assert (loaded.warnings, codes(loaded)) == ((text,), [code])
    assert loaded.converged == (code not in _warnings.VALUE_IS_WRONG)


def slipping(key, level, x=0.0):
    return geometric(key, level) + x * x, geometric(key, level - 1) + x * x + 2.0**-level


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "accuracy"),
    [
        (jmlmc.mlmc, {"samples": [4000] * 2}),
        (jmlmc.mlmc, {"tol": 0.05}),
        (jmlmc.unbiased, {"tol": 0.02}),
    ],
)
def test_a_sum_that_does_not_telescope_is_not_converged(estimator, accuracy):
    result = quietly(estimator, jmlmc.coupled(slipping), cost=doubling, **accuracy)
    assert "not_telescoping" in codes(result)
    assert not result.converged
    assert result.error <= accuracy.get("tol", np.inf)


@pytest.mark.slow
def test_levels_with_one_or_two_samples_are_not_called_wrong():
    call = jmlmc.problems.european_call().sampler
    for key in range(20):
        assert quietly(jmlmc.mlmc, call, samples=[200, 20, 2, 2, 1, 1, 1], key=key).converged


def bowl(seed, x):
    return np.nan if seed % 5 == 0 else (x - 1) ** 2 + 0.01 * normal(seed)


def test_skipped_samples_keep_a_run_from_converging_but_do_not_stop_an_optimiser():
    sampler = jmlmc.external(bowl, skip_failed=True)
    result = quietly(jmlmc.mc, sampler, tol=0.01, args=(0.0,))
    assert (codes(result), result.converged) == (["skipped_samples"], False)
    minimise = partial(jmlmc.minimise_cma, x0=0.0, tol=0.01, estimator=jmlmc.mc, cost=doubling)
    best = quietly(minimise, sampler)
    assert (set(codes(best)), best.converged) == ({"skipped_samples"}, False)
    assert abs(best.x - 1) < 0.2
    hurried = quietly(minimise, sampler, max_steps=1)
    assert codes(hurried)[-1] == "max_steps"
