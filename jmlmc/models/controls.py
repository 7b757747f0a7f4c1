"""Control variates with known means."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _checks
from jmlmc._arguments import Args, as_real
from jmlmc._checks import resolve
from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import Pilots, Sampler, SamplerLike
from jmlmc.models.wrapper import Outcome, Wrapper

_SAMPLES_PER_CONTROL = 8
_ROUNDING_UNITS = 16  # a control that varies by less than this is constant


class _Fit(NamedTuple):
    """The last of a tuned sampler's `args`, where new values need no new compilation.

    `means` has shape (controls,), and `coefficients` (controls, components).
    """

    means: Any
    coefficients: Any


def _untuned(args: Args) -> tuple[Args, _Fit | None]:
    return (args[:-1], args[-1]) if args and isinstance(args[-1], _Fit) else (args, None)


def _parts(output: Any) -> tuple[Any, Any]:
    return _checks.pair(output, "controls", "control_variates")


def _regress(quantities: np.ndarray, controls: np.ndarray, epsilon: float) -> np.ndarray:
    """Least squares, in which constant controls get 0 and collinear ones share."""
    spread = controls.std(axis=0)
    spread[spread <= _ROUNDING_UNITS * epsilon * abs(controls).max(axis=0)] = np.inf
    standard = (controls - controls.mean(axis=0)) / spread
    centred = quantities - quantities.mean(axis=0)
    return np.linalg.lstsq(standard, centred, rcond=epsilon**0.5)[0] / spread[:, None]


@dataclass(frozen=True, eq=False, repr=False)
class Controlled(Wrapper):
    """See `control_variates`."""

    means: Any
    pilot: int
    level: Level

    def changes(self) -> dict[str, Any]:
        only_mean = (
            "control_variates corrects the quantity, which keeps its mean but not its"
            " distribution. Pass a sampler of the quantity alone."
        )
        return {"only_mean": only_mean, "is_tuned": True}

    def inward(self, args: Args) -> Args:
        return _untuned(args)[0]

    def tune(self, level: Level, args: Args, pilots: Pilots) -> Args:
        given = resolve("means", self.means, args)
        args = self.inner.tune(level, args, pilots)
        if self.level is not None:
            if level is None:
                raise ValueError("control_variates has level=, so pass level= to the estimator.")
            each_axis = isinstance(level, tuple) and not isinstance(self.level, tuple)
            level = (self.level,) * len(level) if each_axis else self.level
        layout, _, draw = pilots(self.inner, level, args)
        _, shown = _parts(layout.unflatten(np.zeros(layout.size)))
        leaves, structure = jax.tree.flatten(shown)
        own = Layout(structure, layout.shapes[-len(leaves) :], layout.epsilons[-len(leaves) :])
        means = _checks.finite("means", own.flatten("means", given))
        if self.pilot < (least := _SAMPLES_PER_CONTROL * own.size):
            raise ValueError(f"pilot must be at least {least} to fit {own.size} control(s).")
        quantities, controls = np.split(draw(self.pilot), [-own.size], axis=1)
        return *args, _Fit(means, _regress(quantities, controls, max(own.epsilons)))

    def _correct(self, output: Any, fit: _Fit | None) -> Any:
        quantity, controls = _parts(output)
        if fit is None:  # called directly, with no run to fit coefficients
            return quantity
        leaves = [as_real("A control", leaf) for leaf in jax.tree.leaves(controls)]
        leading = leaves[0].shape[: self.traits.fused]
        flat = jnp.concatenate([leaf.reshape(*leading, -1) for leaf in leaves], axis=-1)
        corrections = ((flat - fit.means)[..., None] * fit.coefficients).sum(axis=-2)
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, quantity))
        ends = np.cumsum([np.prod(leaf.shape[self.traits.fused :], dtype=int) for leaf in leaves])
        parts = jnp.split(corrections, ends[:-1], axis=-1)
        return jax.tree.unflatten(
            structure, [x - part.reshape(x.shape) for x, part in zip(leaves, parts, strict=True)]
        )

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        args, fit = _untuned(args)
        return [self._correct(output, fit) for output in outcome(args)]


def control_variates(
    sampler: SamplerLike, means: Any, *, pilot: int = 256, level: Any = None
) -> Sampler:
    """Q - β·(C - E[C]), for a sampler that returns the pair `(Q, C)`.

    Each run first fits β by least squares on a pilot, whose samples count in its work and are
    then dropped. So β is independent of the samples that it corrects, and adds no bias. One β
    serves all levels, so that they telescope. With correlation ρ, the variance falls by 1 - ρ².

    Args:
        sampler: Any sampler. The quantity Q and the controls C are scalars, arrays or pytrees.
        means: E[C], shaped like C, or a function of `args` that gives it. It is the mean at
            whatever the run takes as the truth: the limit, `finest`, or the `level` of `mc`.
        pilot: The number of samples that fit β.
        level: Where they are drawn. By default on the run's coarsest level.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> def growth(key):
        ...     z = 0.1 * jmlmc.normal(key)
        ...     return jnp.exp(z), z
        >>> result = jmlmc.mc(jmlmc.control_variates(growth, means=0.0), tol=1e-4)
        >>> bool(abs(result.value - jnp.exp(0.005)) < 2e-4)
        True
    """
    if not callable(means):
        for leaf in jax.tree.leaves(means) or [None]:
            _checks.finite("means", leaf)
    if np.ndim(level) == 1:
        level = tuple(_checks.integer("level", entry) for entry in level)
    elif level is not None:
        level = _checks.integer("level", level)
    count = _checks.integer("pilot", pilot, _SAMPLES_PER_CONTROL)
    return Controlled(as_sampler(sampler), means, count, level)
