"""Run the examples of some pages, and write what they print and draw into those pages.

python tools/manual.py README.md docs/sdes.md

A `python` block's output is the `text` block right after it. A picture right after those is the
last figure that the block drew. `tests/test_docs.py` checks that the pages still say what is true.
"""

import argparse
import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?P<block>\n```text\n(?P<shown>.*?)```\n|)"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)
_NUMBER = r"[-+]?\d(?:,?\d)*\.?\d*(?:e[-+]\d+)?"
_ESTIMATE = re.compile(rf"({_NUMBER}) ± ({_NUMBER})")
_TIME = re.compile(rf"{_NUMBER} (?:s|minutes|hours)\b")
# What follows from a run's counts and levels, which rounding on another processor may change.
_OF_THE_PLAN = re.compile(
    r"^(?:bias |effective |rates: |The bias is checked|The table shows|complexity|tol="
    r"|run together|Model 0 alone|converged after|.*\d  +[-\d]).*",
    re.MULTILINE,
)


class Example(NamedTuple):
    """What a page has `shown` at the `span` of its text, and what the code has `printed`."""

    span: tuple[int, int]
    shown: str
    printed: str
    picture: str | None


def examples(page: Path) -> Iterator[Example]:
    """Run the blocks one after another, with shared names."""
    names = {"__name__": "__main__"}
    for found in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        with redirect_stdout(io.StringIO()) as output:
            exec(compile(found["code"], page.name, "exec"), names)
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().rstrip().splitlines())
        yield Example(found.span("block"), found["shown"] or "", printed, found["picture"])
        plt.close("all")


def _numbers(texts: list[str]) -> list[float]:
    return [float(text.replace(",", "")) for text in texts]


def agree(shown: str, printed: str, whole: bool = False) -> bool:
    """Whether they have the same words, intervals that meet, and other numbers within a fifth.

    Times never count. Tables and the like do only if the `whole` is compared.
    """
    texts = [_TIME.sub("", text) for text in (shown, printed)]
    texts = texts if whole else [_OF_THE_PLAN.sub("", text) for text in texts]
    first, second = (re.sub(_NUMBER, " # ", text).split() for text in texts)
    if first != second:
        return False
    for ours, theirs in zip(*map(_ESTIMATE.findall, texts), strict=True):
        a, error, b, other = _numbers([*ours, *theirs])
        if abs(a - b) > error + other or max(error, other) > 3 * min(error, other):
            return False
    rest = (_numbers(re.findall(_NUMBER, _ESTIMATE.sub("", text))) for text in texts)
    return all(abs(a - b) <= max(abs(a), abs(b)) / 5 for a, b in zip(*rest, strict=True))


def rewrite(page: Path) -> None:
    text, parts, end = page.read_text(encoding="utf-8"), [], 0
    for (start, stop), _, printed, picture in examples(page):
        parts += [text[end:start], f"\n```text\n{printed}```\n" * bool(printed)]
        end = stop
        if picture:
            plt.gcf().savefig(page.parent / picture, dpi=90)
    page.write_text("".join([*parts, text[end:]]), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    plt.switch_backend("Agg")
    for given in parser.parse_args().pages:
        rewrite(given)
