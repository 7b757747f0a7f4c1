import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmlmc
from bench.common import work_in_use
from jmlmc.results.text import with_error
from models import CALL, doubling, geometric, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")


@pytest.fixture(scope="module")
def diagnosis():
    return jmlmc.diagnose(CALL.sampler, tol=0.02)


def titles(shown):
    figure = shown.plot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    plt.close(figure)
    return " ".join(panel.get_title() for panel in figure.axes)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (10.45058, 0.00987, "10.4506 ± 0.0099"),
        (123456.7, 250, "123457 ± 250"),
        (9.8765e-10, 1.2e-11, "9.88e-10 ± 1.2e-11"),
        (2.391e-5, 2.2e-6, "2.39e-05 ± 2.2e-06"),
        (2.0, 0.0, "2 ± 0"),
        (2.0, np.inf, "2 ± inf"),
    ],
)
def test_a_value_shows_the_digits_that_its_error_supports(value, error, shown):
    assert with_error(value, error) == shown


def test_a_result_prints_its_interval_levels_and_warnings():
    result = quietly(jmlmc.mlmc, CALL.sampler, tol=0.01, max_level=2)
    for page in (str(result), result._repr_html_()):
        assert with_error(result.value, result.error) in page
        assert all(f"{row.n:,}" in page for row in result.levels)
        assert "NOT CONVERGED" in page
        assert "max_level" in page
    assert result._repr_html_().count("<tr>") == 1 + len(result.levels)


def test_components_are_printed_by_name():
    result = jmlmc.mc(lambda key: {"<b>": jmlmc.normal(key, 20)}, samples=2000)
    assert "['<b>'][3] = " in str(result)
    assert "<b>" not in result._repr_html_()


@pytest.mark.slow
def test_plots_of_every_kind_of_result():
    def product(key, index):
        return geometric(key, index[0]) * (1 + 0.25 ** sum(index[1:]))

    multilevel = titles(jmlmc.mlmc(CALL.sampler, tol=0.1))
    assert all(words in multilevel for words in ("|mean|", "variance", "samples", "interval", "QQ"))
    assert "interval" in titles(jmlmc.mc(CALL.sampler, level=0, samples=10))
    assert "QQ" in titles(quietly(jmlmc.mlmc, lambda key, level: jnp.ones(2), tol=0.1))
    for axes in (2, 3):
        assert "index set" in titles(
            jmlmc.mimc(product, axes=axes, samples=500, max_level=1, cost=doubling)
        )


def test_diagnose_reports_levels_rates_and_complexity(diagnosis):
    assert [row.index for row in diagnosis.levels] == list(range(6))
    assert diagnosis.levels[-1].fine_variance == pytest.approx(216.66, rel=0.05)
    assert max(row.consistency for row in diagnosis.levels) < 1.5
    assert diagnosis.rates.beta == pytest.approx(1, abs=0.1)
    assert "tol^-2 log(tol)^2" in diagnosis.complexity
    assert "tol=0.02" in str(diagnosis)
    assert "consistency" in diagnosis._repr_html_()
    assert "consistency" in titles(diagnosis)


def test_diagnose_predicts_the_work_of_a_run(diagnosis):
    work, seconds = diagnosis.predict(0.02)
    assert 0.6 < work / work_in_use(jmlmc.mlmc(CALL.sampler, tol=0.02)) < 1.4
    assert 0 < seconds < diagnosis.predict(0.002).seconds / 100


@pytest.mark.slow
def test_diagnose_shows_a_sum_that_does_not_telescope():
    slipping = jmlmc.coupled(
        lambda key, level: (geometric(key, level), geometric(key, level - 1) + 0.05)
    )
    assert (
        min(row.consistency for row in quietly(jmlmc.diagnose, slipping, max_level=2).levels[1:])
        > 1
    )


@pytest.mark.parametrize("name", ["mean", "variance", "samples", "work", "history", "normality"])
def test_one_panel_goes_on_the_users_axes_with_labels(name):
    def model(key, level):
        return jmlmc.normal(key) ** 2 * (1 + 4.0**-level / 10)

    result = jmlmc.mlmc(model, samples=[4000, 400, 100])
    figure, (own, other) = plt.subplots(1, 2)
    assert result.plot(name, ax=own) is figure
    assert own.has_data() and own.get_xlabel() and own.get_ylabel()
    assert not other.has_data()
    with pytest.raises(ValueError, match=name):
        result.plot("means")
    plt.close(figure)
