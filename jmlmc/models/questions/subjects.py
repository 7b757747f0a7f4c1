"""What the questions share: the sampler that they are about, in JAX or outside it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.external.sampler import External
from jmlmc.models.fields import dropped
from jmlmc.models.functions import as_sampler
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Levels, Point, Sampler, SamplerLike
from jmlmc.models.wrapper import OnPoints, one_by_one, with_inputs


def subject_of(sampler: SamplerLike, name: str) -> Sampler:
    """`sampler`, for the question `name`, which chooses its inputs."""
    sampler = as_sampler(sampler)
    if isinstance(sampler, External) and not sampler.traits.takes_points:
        raise TypeError(
            f"sampler draws from a seed, but {name} has to choose its random inputs. Declare them,"
            " as in external(f, inputs=jmlmc.Normal(n=3)), and f gets them in place of the seed."
        )
    traits = with_inputs(sampler, name).traits
    if traits.question or traits.weighted or traits.is_tuned or traits.repeats > 1:
        raise TypeError(f"sampler is already wrapped. Give {name} the model itself.")
    return one_by_one(sampler.plain())


@dataclass(frozen=True, eq=False, repr=False)
class Asking(OnPoints):
    """A question about a traced sampler, which it runs at inputs of its own choice."""

    @property
    def subject(self) -> Sampler:
        return self.inner

    def at(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        """The subject's outputs, with any terms that a run asks its fields for."""
        with dropped.drawn_as(y):
            return self.inner.evaluate_given(y, point, levels, args)


class AskingOutside(External):
    """A question about an outside solver. It is an `external` sampler itself, whose function `f`
    calls the subject's on a worker, and whose inputs are `widened` by what that needs."""

    def __init__(
        self,
        subject: Sampler,
        f: Callable[..., Any],
        widened: Callable[[Inputs], Inputs],
        changes: dict[str, Any],
    ) -> None:
        self._subject = own = cast(External, subject)
        inputs = (
            widened(own.inputs)
            if isinstance(own.inputs, Inputs)
            else lambda level: widened(own.declared(level, ()))
        )
        timeout = own.timeout and own.timeout * changes.get("repeats", 1)
        super().__init__(f, own.pool, inputs, own.vectorised, own.skip_failed, timeout)
        self.traits = own.traits._replace(**changes)

    @property
    def subject(self) -> Sampler:
        return self._subject

    def check(self, level: Level, args: Args) -> None:
        self._subject.check(level, args)
        self.declared(level, args)
