"""The rows of the benchmark's tables, as tasks for its processes."""

import traceback
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax

import jmlmc
from bench.cuda import cases, paths
from bench.cuda.cards import CARDS, Card
from bench.cuda.rehearsal import Rehearsal

Rows = list[tuple[str, dict[str, float]]]
"""Lines of a table, each with its figures that have a limit."""

_MEMORY, _ROUNDED = "most memory over the pool", "matrix products below float32"
_WAITS, COMPILING = "most waits in 16 steps", "most time to compile, over the plain loop's"
_PADDED, _GAVE_UP = "most padded over useful work", "runs that gave up"
_FAILED = "cases that failed"
LIMITS = {_FAILED: 0, _MEMORY: 1, _ROUNDED: 0, _WAITS: 1, COMPILING: 2, _PADDED: 1.5, _GAVE_UP: 0}
TIMED = (
    f"level {paths.LEVEL} of an SDE, ours and the plain loop | card | kernels per step"
    " | steps per wait | compiling, s"
)
# The sampler, the tolerance of a short run on the CPU, and that of the run on the card.
REHEARSED: dict[str, tuple[Callable[[], Any], float, float]] = {
    "the README's call": (lambda: jmlmc.problems.european_call().sampler, 0.02, 1e-3),
    "the manual's Darcy problem": (cases.darcy, 0.01, 2e-4),
}


def fitting(name: str, is_float64: bool, cards: tuple[Card, ...]) -> Rows:
    rows = []
    with jax.enable_x64(is_float64):
        case = cases.case(name)
        for card in cards:
            programs = case.programs(card)
            share = max(program.bytes for program in programs) / card.pool
            rounded = sum(program.rounded for program in programs)
            loops = [loop for program in programs for loop in program.structure.innermost()]
            line = (
                f"| {name} | {card.name} | {64 if is_float64 else 32} | {len(programs)}"
                f" | {sum(program.seconds for program in programs):.1f} | {share:.1%} | {rounded}"
                f" | {max((loop.kernels // loop.waits for loop in loops), default='')} |"
            )
            rows.append((line, {_MEMORY: share, _ROUNDED: rounded}))
    return rows


def waiting(estimator: str, card: Card) -> Rows:
    rows = []
    for kind, (own, plain) in zip(
        ("single", "coupled"), paths.measured(card, estimator), strict=True
    ):
        line = (
            f"| {estimator}, {kind} | {card.name} | {own.kernels:.1f}, {plain.kernels:.1f}"
            f" | {1 / own.waits:.1f}, {1 / plain.waits:.1f}"
            f" | {own.seconds:.2f}, {plain.seconds:.2f} |"
        )
        rows.append((line, {_WAITS: 16 * own.waits, COMPILING: own.seconds / plain.seconds}))
    return rows


def padding(name: str, cards: tuple[Card, ...]) -> Rows:
    make, loose, tol = REHEARSED[name]
    rows, short = [], jmlmc.mlmc(sampler := make(), tol=loose)
    for card in cards:
        result = (own := Rehearsal(short)).of(card, partial(jmlmc.mlmc, sampler, tol=tol))
        line = (
            f"| {name} | {tol:g} | {card.name} | {len(result.levels)}"
            f" | {sum(result.plan.samples):.1e} | {len(own.programs)}"
            f" | {own.padded / own.useful:.2f} | {'yes' if result.converged else 'no'} |"
        )
        rows.append((line, {_PADDED: own.padded / own.useful, _GAVE_UP: not result.converged}))
    return rows


def tables(names: list[str], quick: bool) -> dict[str, list[Callable[[], Rows]]]:
    """With `quick`, the cases take turns at the cards and the precisions."""
    settings = list(product((False, True), [(card,) for card in CARDS] if quick else [CARDS]))
    chosen = [
        (name, *setting)
        for number, name in enumerate(names)
        for setting in ([settings[number % len(settings)]] if quick else settings)
    ]
    cards = CARDS[:1] if quick else CARDS
    return {
        "call | card | bits | programs | compiling, s | of the pool | rounded products"
        " | kernels per wait": [partial(fitting, *each) for each in chosen],
        TIMED: [partial(waiting, *each) for each in product(paths.ESTIMATORS, cards)],
        "rehearsed run | tol | card | levels | samples | programs | padded / useful | converged": [
            partial(padding, name, cards) for name in REHEARSED
        ],
    }


def attempted(task: Callable[[], Rows]) -> Rows:
    """One that fails does not hide the others."""
    try:
        return task()
    except Exception:
        return [(f"{task}\n{traceback.format_exc(-3)}", {_FAILED: 1})]
