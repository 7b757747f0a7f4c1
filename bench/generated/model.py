"""What a seed gives, and the draws that all families share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

import jmlmc

T = TypeVar("T")


class Method(NamedTuple):
    """How a model is run. `statistic` is the name of a class, and `parameters` its arguments."""

    estimator: str = "mlmc"
    scheme: str = "euler"
    statistic: str = "Mean"
    parameters: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.estimator}, {self.statistic}({', '.join(map(str, self.parameters))})"


class Model(NamedTuple):
    """`build(*structure)` is the sampler, and `args` holds its random parameters.

    `build` is cached where it can be, so that models of one structure share compiled programs.
    `accuracy` is `tol` or `rtol` with its value.
    """

    build: Callable[..., Any]
    structure: tuple[Any, ...]
    args: tuple[Any, ...]
    method: Method
    accuracy: dict[str, float]
    truth: float
    about: str

    def __str__(self) -> str:
        ((name, tolerance),) = self.accuracy.items()
        parts = [self.about, *map(str, self.structure), *map(_parameters, self.args)]
        return f"{self.method}, {name}={tolerance:.3g}: {'; '.join(parts)}"

    def estimate(self, key: int) -> jmlmc.Result:
        """Run it with the library's defaults."""
        options: dict[str, Any] = dict(self.accuracy)
        if self.method.statistic != "Mean":
            options["statistic"] = getattr(jmlmc, self.method.statistic)(*self.method.parameters)
        estimator = getattr(jmlmc, self.method.estimator)
        sampler = self.build(*self.structure)
        return estimator(sampler, args=self.args, key=key, progress=False, **options)


def _parameters(values: Any) -> str:
    """The fields of a named tuple, without those that are zero or long."""
    shown = []
    for name, value in values._asdict().items():
        if isinstance(value, tuple):
            shown.append(f"{name}=({_parameters(value)})")
        elif np.size(value) < 8 and np.any(value):
            shown.append(f"{name}={','.join(f'{entry:.7g}' for entry in np.ravel(value))}")
    return " ".join(shown)


def single(value: Any) -> Any:
    """The nearest float32, as a float64, so that the exact answer is that of the model as run."""
    return np.float64(np.float32(value))


def rounded(parameters: Any) -> Any:
    """A named tuple with each number rounded by `single`."""
    fields = (rounded(p) if isinstance(p, tuple) else single(p) for p in parameters)
    return type(parameters)(*fields)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sign(rng: Generator) -> float:
    return float(rng.choice([-1, 1]))


def pick(rng: Generator, weights: Mapping[T, float]) -> T:
    """One of the keys, with a probability in proportion to its weight."""
    shares = np.array(list(weights.values()))
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


def first_feasible(draw: Callable[[], Model | None]) -> Model:
    """Draw until a model comes that can be solved at a fair cost."""
    for _ in range(1000):
        if (model := draw()) is not None:
            return model
    raise RuntimeError("The family's ranges give no feasible model.")
