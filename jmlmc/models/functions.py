"""Samplers that wrap one function of the user's."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.declarations import check_inputs
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Levels, Point, Sampler, SamplerLike, Traits
from jmlmc.models.remedies import COUPLED, FROM_INPUTS

_FIRST_ARGUMENTS = {
    "key": "It gets a JAX key first, or an array of numbers if it is wrapped in jmlmc.from_inputs.",
    "y": "It gets one array of all its inputs first.",
    "seed": "It gets an int below 2**63 first, or with inputs= an array of numbers. Where a seed"
    " must have 32 bits, use seed % 2**32.",
}


class Function(Sampler):
    """`f(key, level, *args)`, or `f(key, *args)` without a level."""

    first_parameter = "key"

    def __init__(self, f: Callable[..., Any]) -> None:
        self.f = _checks.function("sampler", f, f"f({self.first_parameter}, level, *args)")

    def check(self, level: Level, args: Args) -> None:
        if level is None:
            leading, hint = [self.first_parameter], "If it takes a level, pass level= to mc."
        else:
            leading = [self.first_parameter, "level"]
            hint = (
                "If it takes no level, use mc without level=, or minimise with estimator=jmlmc.mc."
            )
        _checks.accepts("sampler", self.f, leading, args, hint)

    def _call(self, source: Array, level: Level, args: Args) -> Any:
        try:
            return self.f(source, *args) if level is None else self.f(source, level, *args)
        except (TypeError, ValueError, LookupError) as error:
            error.add_note(f"Raised by the sampler. {self.called_with(level)}")
            raise

    def called_with(self, level: Level) -> str:
        """What the function gets, for one that seems to expect something else."""
        given = _FIRST_ARGUMENTS[self.first_parameter]
        if level is None:
            return given
        kind = "a tuple with axes=" if isinstance(level, tuple) else "an int without axes="
        return f"{given} Its level is {level}, {kind}."

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return [self._call(key, levels[0], args)]


class Coupled(Function):
    """`f(key, level, *args)` returns all corners at once."""

    traits = Traits(separable=False, is_hierarchy=True, priced_once=True, remedies=COUPLED)

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        top = levels[0]
        output = self._call(key, top, args)
        if isinstance(top, tuple):
            offsets = [tuple(i - j for i, j in zip(top, level, strict=True)) for level in levels]
            if not isinstance(output, Mapping) or any(o not in output for o in offsets):
                raise TypeError(
                    f"sampler is coupled, so at index {top} it must return a dict with a value"
                    f" for each of the offsets {offsets}."
                )
            return [output[offset] for offset in offsets]
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                f"sampler is coupled, so it must return a pair (fine, coarse), but on level {top}"
                f" it returned a {type(output).__name__}. On level 0, coarse may be None."
            )
        return list(output[: len(levels)])


class FromInputs(Function):
    """`f(y, level, *args)` with declared random inputs."""

    first_parameter = "y"
    traits = Traits(takes_points=True, remedies=FROM_INPUTS)
    evaluate = Sampler.evaluate

    def __init__(self, f: Callable[..., Any], inputs: Inputs | Callable[[Level], Inputs]) -> None:
        super().__init__(f)
        self.inputs = check_inputs(inputs)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return [self._call(y, levels[0], args)]


def as_sampler(sampler: SamplerLike) -> Sampler:
    """`sampler` itself, or a plain function wrapped."""
    return sampler if isinstance(sampler, Sampler) else Function(sampler)


def coupled(f: Callable[..., Any]) -> Sampler:
    """A sampler that couples neighbouring levels itself.

    Args:
        f: `f(key, level, *args) -> (fine, coarse)`. `coarse` must have the mean that `fine` has
            on the level below, and is ignored on the coarsest level. With a multi-index, `f`
            returns `{offset: value}` for every corner, such as `(0, 0)` and `(0, 1)`.
    """
    return Coupled(f)


def from_inputs(f: Callable[..., Any], inputs: Any) -> Sampler:
    """A sampler whose random inputs are declared.

    Args:
        f: `f(y, level, *args)`, or `f(y, *args)` for `mc` and `qmc`. `y` has shape `(n,)`.
        inputs: `Normal`, `Uniform`, `LogNormal`, `CorrelatedNormal`, `InverseCDF`, `Joint` or a
            frozen distribution of `scipy.stats`, or a function from level to one of them. A coarser
            level then gets a prefix of a finer level's inputs. For QMC, put the most important
            first.
    """
    return FromInputs(f, inputs)
