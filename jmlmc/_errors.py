"""The library's exceptions and warnings."""

from collections.abc import Callable
from typing import Any


class ConvergenceWarning(UserWarning):
    """A run did not reach the asked accuracy, or found a reason to doubt its result."""

    @property
    def code(self) -> str | None:
        """The kind of warning, as the manual lists it. None for one made from a plain string."""
        return getattr(self.args[0], "code", None) if self.args else None


class SampleError(RuntimeError):
    """A sample gave a NaN or an infinity, its solve failed, or an external function raised.

    Attributes:
        level: The level or multi-index whose difference was being sampled.
        sample: The sample's number on that level.
        key: The JAX key that the sampler got, or the seed or the inputs of an external function.
        result: The `Result` of the samples drawn before, or None if there were none.
    """

    def __init__(
        self,
        message: str,
        level: Any = None,
        sample: int | None = None,
        key: Any = None,
        replay: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.level, self.sample, self.key, self._replay = level, sample, key, replay
        self.result: Any = None
        self._stencil: Any = None

    def replay(self) -> Any:
        """Run the sample again by itself, outside `jit` and `vmap`.

        Prints, breakpoints and `jax.debug_nans` work there. Returns the sampler's output, or
        for a difference a tuple of the outputs on its corners, finest first.
        """
        if self._replay is None:
            raise RuntimeError("This error has left the process that holds its sampler.")
        return self._replay()

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleError, (str(self), self.level, self.sample)


def replay_of(corners: Callable[[], list[Any]]) -> Callable[[], Any]:
    """The `replay` of a `SampleError`, from a function that gives the outputs on its corners."""
    return lambda: found[0] if len(found := corners()) == 1 else tuple(found)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `result` holds the samples drawn so far, or is None."""

    def __init__(self, result: Any = None) -> None:
        super().__init__("The samples drawn so far are in this exception's `result`.")
        self.result = result
