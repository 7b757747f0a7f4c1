"""Results as tables, for a terminal and for a notebook."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jmlmc.results import rates

if TYPE_CHECKING:
    from jmlmc.results.diagnosis import Diagnosis
    from jmlmc.results.result import Record, Result

_MOST_COMPONENTS, _SOME_COMPONENTS = 48, 8  # a longer output shows only some


class Page(NamedTuple):
    """Lines above and below a table, whose first row is its header."""

    above: list[str]
    table: list[list[str]]
    below: list[str]
    warnings: Sequence[str]

    def plain(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in self.table]
        notes = [textwrap.fill(f"warning: {w}", 100, subsequent_indent="  ") for w in self.warnings]
        return "\n".join([*self.above, "", *rows, "", *self.below, *notes])

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            style = ' style="text-align:right"'
            return f"<tr>{''.join(f'<{tag}{style}>{escape(c)}</{tag}>' for c in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.table[1:])
        return (
            f"<div><p>{'<br>'.join(map(escape, self.above))}</p>"
            f"<table><thead>{row(self.table[0], 'th')}</thead><tbody>{body}</tbody></table>"
            f"<p>{'<br>'.join(map(escape, self.below))}</p>"
            f"{''.join(f'<p><b>Warning:</b> {escape(w)}</p>' for w in self.warnings)}</div>"
        )


def with_error(value: float, error: float) -> str:
    """`value ± error`, with the digits that the error leaves meaningful."""
    if not 0 < error < math.inf:
        return f"{value:.8g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 4 and max(abs(value), error) >= 1e-3:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - last
    return f"{value:.{min(digits, 16)}e} ± {error:.1e}"


def duration(seconds: float) -> str:
    """A time in the largest unit that fits."""
    for name, unit in (("years", 31557600), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def count(number: float) -> str:
    """A count that need not be whole."""
    return f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"


def in_samples(work: float, cost: float, of: str = "the finest level") -> str:
    """A work, and the same as a number of samples with this `cost`."""
    return f"{work:.3g} ({count(work / cost)} samples of {of})"


def _rates(result: "Result | Diagnosis") -> list[str]:
    """A line with the rates that the samples support, if there are any."""
    parts = []
    for name, own in rates.trusted(result)._asdict().items():
        if any(rate is not None for rate in own):
            numbers = ", ".join("?" if rate is None else f"{rate:.2f}" for rate in own)
            parts.append(f"{name} ({numbers})" if len(own) > 1 else f"{name} {numbers}")
    return [f"rates: {', '.join(parts)}"] * bool(parts)


def shown(record: "Record") -> list[str]:
    if record.layout.size == 1:
        return []
    return [f"The table shows component {record.names()[record.component]}."]


def headline(result: "Result", status: str, joint: str = "") -> list[str]:
    """The value with its error. `joint` comes before the `status` of several components."""
    record, layout = result._record, result._record.layout
    values = record.values if record.norm else layout.flatten("value", result.value)
    errors = layout.flatten("error", result.error)
    status += "" if result.converged else ", NOT CONVERGED"
    status += f", in the {record.norm} norm" if record.norm else ""
    if layout.size == 1:
        return [f"{with_error(values[0], errors[0])}  ({status})"]
    # The first components of every array, so that a long one does not hide the others.
    places = np.concatenate([np.arange(size) for size in layout.sizes])
    most = layout.size if layout.size <= _MOST_COMPONENTS else _SOME_COMPONENTS
    chosen, names = np.sort(np.argsort(places, kind="stable")[:most]), record.names()
    lines = [f"{names[k]} = {with_error(values[k], errors[k])}" for k in chosen]
    more = [f"... and {layout.size - most:,} more, in `value` and `error`"] * (layout.size > most)
    return [f"{layout.size} components ({joint}{status})", *lines, *more]


def footer(result: "Result") -> list[str]:
    record, lines = result._record, _rates(result)
    if record.checked is not None:
        lines.append(f"The bias is checked up to level {record.checked}, and extrapolated beyond.")
    if record.restarted_in_float64:
        lines.append("Float32's rounding changed the samples, so they were drawn in float64.")
    return lines + shown(record)


def of_result(result: "Result") -> Page:
    pick = result._record.pick
    above = headline(result, f"{100 * result.confidence:g}% confidence", "jointly at ")
    record = result._record
    of = f" of {record.names()[record.component]}" * (record.layout.size > 1)
    cost = record.finest_cost
    work = f"{result.work:.3g}" if cost is None else in_samples(result.work, cost)
    above += [
        f"bias {pick(result.bias):.2g}, standard error {pick(result.stderr):.2g}{of},"
        f" work {work}, {duration(result.seconds)}"
    ]
    if result.effective_samples is not None:
        above += [
            f"effective samples {pick(result.effective_samples):,.0f} of {result.levels[0].n:,}"
        ]
    if result.log_evidence is not None:
        above += [f"log evidence {with_error(result.log_evidence, record.log_evidence_error or 0)}"]
    table = [["level", "samples", "mean", "variance", "kurtosis", "cost"]] + [
        [
            str(row.index),
            f"{row.n:,}",
            f"{pick(row.mean):.3e}",
            f"{pick(row.variance):.3e}",
            f"{pick(row.kurtosis):.1f}",
            f"{row.cost:.6g}",
        ]
        for row in result.levels
    ]
    return Page(above, table, footer(result), result.warnings)


def of_diagnosis(diagnosis: "Diagnosis") -> Page:
    record = diagnosis._record
    pick = record.pick
    header = ["level", "samples", "mean", "variance", "fine mean", "fine variance"]
    table = [[*header, "kurtosis", "consistency", "cost"]] + [
        [
            str(row.index),
            f"{row.n:,}",
            *(f"{pick(x):.3e}" for x in (row.mean, row.variance, row.fine_mean, row.fine_variance)),
            f"{pick(row.kurtosis):.1f}",
            f"{pick(row.consistency):.2f}",
            f"{row.cost:.6g}",
        ]
        for row in diagnosis.levels
    ]
    below = [*_rates(diagnosis), f"complexity: {diagnosis.complexity}"]
    if diagnosis.tol is not None:
        work, seconds = diagnosis.predict(diagnosis.tol)
        below += [f"tol={diagnosis.tol}: about {work:.2g} work and {duration(seconds)} of sampling"]
    above = [f"{with_error(pick(diagnosis.value), pick(diagnosis.error))} from these samples"]
    return Page(above, table, below + shown(record), diagnosis.warnings)
