"""What users pickled with jmlmc 0.1.0 still loads and works, although its modules have moved."""

import pickle

import pytest

import jmlmc
from stored_pickles import CALLS, PATH, samplers, value_of

pytestmark = pytest.mark.usefixtures("light_compilation")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(PATH.read_bytes())


def test_every_public_name_is_found_in_its_old_module(old):
    assert len(old["names"]) > 70
    assert old["names"] == {name: getattr(jmlmc, name) for name in old["names"]}


def test_small_objects_come_back_as_they_were(old):
    assert old["statistics"] == (jmlmc.MeanPlusStd(2.0), jmlmc.CDF([1.0]), jmlmc.Quantile(0.5))
    assert (old["rules"][0].points(4, 2) == jmlmc.Lattice([1, 5], 16).points(4, 2)).all()
    assert len(old["mesh"].points) == 5
    assert old["optimum"].x == pytest.approx(1.25, abs=0.5)


def test_results_print_predict_and_have_codes(old):
    assert old["cut short"].warnings[-1].code == "max_work"
    assert "NOT CONVERGED" in repr(old["cut short"])
    assert "95% confidence" in repr(old["unbiased"])
    diagnosis = old["diagnosis"]
    assert diagnosis.complexity in repr(diagnosis)
    assert diagnosis.predict(0.01).work > 50 * diagnosis.predict(0.1).work


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", CALLS)
def test_a_result_can_be_saved_and_resumed(old, name, tmp_path):
    result = old["results"][name]
    result.save(tmp_path / "run")
    resumed = CALLS[name](resume=jmlmc.load(tmp_path / "run"))
    assert resumed.value == pytest.approx(result.value)


@pytest.mark.slow_except("sde", "external")
@pytest.mark.parametrize("name", samplers())
def test_a_sampler_gives_the_samples_that_it_gave(old, name):
    sampler, value = old["samplers"][name]
    assert value_of(name, sampler) == pytest.approx(value, rel=1e-5)
