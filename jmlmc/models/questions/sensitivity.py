"""Sobol' indices, by pick and freeze.

A and B are independent inputs, and Cᵢ is A with group i taken from B. With a, b and c the outputs
there, the variance is the mean of (a − b)² / 2, a total effect that of (c − a)² / 2, and a
first-order effect that of (c − a)(b − (a + c) / 2). These are Jansen's formulas, rearranged so that
a small effect has a small noise. Each is made of differences, so a large mean does no harm.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.distributions import CorrelatedNormal
from jmlmc.models.external.sampler import External
from jmlmc.models.inputs import Inputs
from jmlmc.models.joint import Joint, independent_parts
from jmlmc.models.protocol import Levels, Point, Sampler, SamplerLike
from jmlmc.models.questions.subjects import Asking, AskingOutside, subject_of

_MOST_GROUPS = 10_000


@dataclass(frozen=True)
class Groups:
    """The `members` of each group of inputs, and any `names`."""

    members: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    name = "sensitivity"

    def changes(self) -> dict[str, Any]:
        own = {"ratio": ("sensitivity", self.names), "repeats": len(self.members) + 2}
        return {"question": self, "extent": None, **own}

    def mixed(self, xp: Any, pair: Any, number: Any) -> Any:
        """From A and B laid end to end: A for `number` -2, B for -1, and else that group's C."""
        first, second = xp.split(pair, 2, axis=-1)
        owners = np.full(first.shape[-1], len(self.members))
        for owner, members in enumerate(self.members):
            owners[[member for member in members if member < len(owners)]] = owner
        return xp.where((owners == number) | (number == -1), second, first)

    def products(self, xp: Any, outputs: Any) -> Any:
        """What is averaged: the effects, the variance, and the output's size, which tells its
        rounding. Each array of `outputs` has A, B and the groups on its first axis."""

        def each(f: Callable[[Any, Any, Any], Any]) -> Any:
            return jax.tree.map(
                lambda x: f(*(own.astype(float) for own in (x[0], x[1], x[2:]))), outputs
            )

        effects = {
            "first": each(lambda a, b, c: xp.moveaxis((c - a) * ((b - a) - (c - a) / 2), 0, -1)),
            "total": each(lambda a, b, c: xp.moveaxis((c - a) ** 2 / 2, 0, -1)),
        }
        return effects, each(lambda a, b, c: (a - b) ** 2 / 2), each(lambda a, b, c: abs(a))


def _dependence(inputs: Inputs) -> np.ndarray | None:
    if isinstance(inputs, CorrelatedNormal):
        factor = inputs.axes * inputs.scales
    elif isinstance(inputs, Joint) and inputs.factor is not None:
        factor = inputs.factor
    else:
        return None
    sizes = np.linalg.norm(factor, axis=1)
    return abs(factor @ factor.T) > 1e-9 * np.outer(sizes, sizes)


def _require_independent(inputs: Inputs, groups: Groups) -> None:
    owners = {member: owner for owner, own in enumerate(groups.members) for member in own}
    start = 0
    for part in independent_parts(inputs):
        linked = _dependence(part)
        for i, j in () if linked is None else (np.argwhere(linked) + start).tolist():
            if owners.get(i) != owners.get(j):
                raise ValueError(
                    f"Inputs {i} and {j} are correlated, but Sobol' indices need independent ones."
                    " Put the correlated inputs into one of the groups=."
                )
        start += part.n


def _groups(given: Any, inputs: Inputs | None) -> Groups:
    """`inputs` is None if they grow with the level."""
    if given is None and inputs is None:
        raise ValueError("The inputs grow with the level, so list those of interest in groups=.")
    given = range(cast(Inputs, inputs).n) if given is None else given
    names = tuple(map(str, given)) if isinstance(given, Mapping) else ()
    lists = list(given.values()) if isinstance(given, Mapping) else given
    if isinstance(lists, str) or not isinstance(lists, Sequence | np.ndarray) or not len(lists):
        raise TypeError(f"groups must be lists of inputs, such as [[0, 1], [2]], not {given!r}.")
    if any(isinstance(own, str) for own in lists):
        raise TypeError(
            f"groups must give each input by its position in y, not by a name as in {given!r}. To"
            ' name them, pass a dict, such as {"rain": 0, "soil": [1, 2]}.'
        )
    if len(lists) > _MOST_GROUPS:
        raise ValueError(
            f"A sample would take {len(lists):,} calls of the model, one for each input or group,"
            f" and the limit is {_MOST_GROUPS:,}. Join some inputs with groups=."
        )
    last = np.inf if inputs is None else inputs.n - 1
    members = tuple(
        tuple(_checks.integer("An input in groups", i, 0, last) for i in np.ravel(own).tolist())
        for own in lists
    )
    every = [member for own in members for member in own]
    if len(set(every)) < len(every) or not all(members):
        raise ValueError(
            "groups must list the inputs of each group, such as [[0, 1], [2]], with none empty and"
            f" no input twice, not {given!r}."
        )
    return Groups(members, names)


class _Pair(Inputs):
    """Two independent copies of the `declared` inputs. Their bits alternate, so that the important
    ones of both come first."""

    def __init__(self, groups: Groups, declared: Inputs) -> None:
        _require_independent(declared, groups)
        self.declared, self.n = declared, 2 * declared.n

    def from_bits(self, bits: Array) -> Array:
        return jax.vmap(self.declared.from_bits, 1)(bits.reshape(-1, 2)).ravel()


def _no_more(block: Any, width: int) -> Array:
    raise TypeError(
        "sampler draws more random numbers than it declares, as an sde or white noise does, so its"
        " variance is not that of its inputs. Write the model with from_inputs."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Frozen(Asking):
    """See `sensitivity`."""

    groups: Groups

    def changes(self) -> dict[str, Any]:
        return self.groups.changes()

    def _pair(self, point: Point, level: Level, args: Args) -> Array:
        inputs = _Pair(self.groups, self.inner.declared(level, args))
        return inputs.from_bits(point(0, inputs.n))

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        pair = self._pair(point, level, args)
        return [self.groups.mixed(jnp, pair, k) for k in range(-2, len(self.groups.members))]

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        pair = self._pair(point, levels[0], args)

        def corners(number: Array) -> list[Any]:
            return self.at(self.groups.mixed(jnp, pair, number), _no_more, levels, args)

        found = lax.map(corners, jnp.arange(-2, len(self.groups.members)))
        return [self.groups.products(jnp, outputs) for outputs in found]


@dataclass(frozen=True)
class _Freezing:
    f: Callable[..., Any]
    groups: Groups

    def __call__(self, pair: np.ndarray, *rest: Any) -> Any:
        # A solver may return a buffer that it then uses again.
        found = [
            jax.tree.map(np.array, self.f(self.groups.mixed(np, pair, number), *rest))
            for number in range(-2, len(self.groups.members))
        ]
        return self.groups.products(np, jax.tree.map(lambda *own: np.stack(own), *found))


def sensitivity(sampler: SamplerLike, *, groups: Any = None) -> Sampler:
    """A sampler for which any sampling estimator gives the Sobol' indices of `sampler`'s output.

    The value is `{"first": ..., "total": ...}`, each shaped like the output with a last axis for
    the inputs. A first-order index is the share of the variance that an input causes alone, and a
    total index adds all its interactions. A sample takes one call for each input, and two more.

    Args:
        sampler: One with independent declared inputs, such as `from_inputs`, `elliptic`, or
            `external` with `inputs`.
        groups: Lists of inputs that count as one, such as `[[0, 1], [2]]`, or a dict of such lists,
            whose keys label the printed result and the plot. An input that is in no list gets no
            index. Inputs within one group may be correlated.

    Example:
        >>> import jmlmc
        >>> model = jmlmc.from_inputs(lambda y: y[0] + y[0] * y[1], jmlmc.Normal(n=2))
        >>> result = jmlmc.mc(jmlmc.sensitivity(model), tol=0.02)
        >>> result.value["total"].round(1).tolist()
        [1.0, 0.5]
    """
    subject = subject_of(sampler, Groups.name)
    inputs = getattr(subject.model, "inputs", None)
    if subject.model.traits.fused:
        _no_more(0, 0)
    chosen = _groups(groups, inputs if isinstance(inputs, Inputs) else None)
    if isinstance(inputs, Inputs):
        _require_independent(inputs, chosen)
    if not isinstance(subject, External):
        return Frozen(subject, chosen)
    f = _Freezing(subject.f, chosen)
    return AskingOutside(subject, f, partial(_Pair, chosen), chosen.changes())
