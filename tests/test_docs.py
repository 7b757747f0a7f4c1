"""The examples in the README, the manual and the docstrings run as they stand."""

import doctest
import re
from pathlib import Path

import pytest

import jmlmc

pytestmark = pytest.mark.usefixtures("light_compilation")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for block in re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in jmlmc.__all__ if ">>>" in getattr(jmlmc, n).__doc__])
def test_a_docstrings_example_runs(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(jmlmc, name), globs={})
    assert doctest.DocTestRunner().run(example).failed == 0
