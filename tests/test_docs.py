"""The examples in the README, the manual and the docstrings run, and print what they show."""

import doctest
import re
from pathlib import Path

import pytest

import jmlmc
from tools import manual

pytestmark = pytest.mark.usefixtures("light_compilation")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_print_what_it_shows(page):
    for _, shown, printed, _ in manual.examples(page):
        # The tutorial's text quotes its tables.
        is_true = manual.agree(shown, printed, whole=page.name == "tutorial.md")
        assert is_true, f"{shown}\nis now\n\n{printed}\nRun: python tools/manual.py {page}"


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


SHOWN = "10.45 ± 0.02  (95% confidence)\nbias 0.002, 1.2 s\n    0  1,024  1.0e+01\n3,000 runs\n"


@pytest.mark.parametrize(
    ("old", "new", "loosely", "wholly"),
    [
        ("10.45", "10.47", True, True),
        ("1.2 s", "3 minutes", True, True),
        ("1,024", "4,096", True, False),
        ("10.45", "10.50", False, False),
        ("± 0.02", "± 0.2", False, False),
        ("3,000", "5,000", False, False),
        ("confidence", "confidence, NOT CONVERGED", False, False),
    ],
)
def test_a_changed_output_is_noticed(old, new, loosely, wholly):
    printed = SHOWN.replace(old, new)
    assert manual.agree(SHOWN, printed) == loosely
    assert manual.agree(SHOWN, printed, whole=True) == wholly


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in jmlmc.__all__ if ">>>" in getattr(jmlmc, n).__doc__])
def test_a_docstrings_example_runs(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(jmlmc, name), globs={})
    assert doctest.DocTestRunner().run(example).failed == 0
