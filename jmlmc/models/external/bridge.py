"""A model behind a UM-Bridge server."""

import json
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.external.pools import Pool
from jmlmc.models.external.sampler import External
from jmlmc.models.inputs import Inputs, check_inputs

_WAITS = (0.1, 1.0, 5.0)  # for a server, or a worker behind its balancer, to come back


class _Model:
    """`f(y, level, *args)` through the official client."""

    def __init__(self, client: Any, config: Any) -> None:
        self._client, self._config = client, config
        self._sizes: dict[str, list[int]] = {}

    def config(self, rest: Args) -> dict[str, Any]:
        """For a call with `rest` after `y`."""
        if callable(self._config):
            return self._config(*rest)
        return {**self._config, "level": rest[0]} if rest else dict(self._config)

    def sizes(self, config: dict[str, Any]) -> list[int]:
        if (name := json.dumps(config)) not in self._sizes:
            self._sizes[name] = self._client.get_input_sizes(config)
        return self._sizes[name]

    def _evaluate(self, y: np.ndarray, config: dict[str, Any]) -> list[list[float]]:
        parts = np.split(y, np.cumsum(self.sizes(config))[:-1])
        return self._client([part.tolist() for part in parts], config)

    def __call__(self, y: np.ndarray, *rest: Any) -> Any:
        from requests.exceptions import ChunkedEncodingError, ConnectionError

        config = self.config(rest)
        for wait in (*_WAITS, None):
            try:
                outputs = [np.array(vector) for vector in self._evaluate(y, config)]
                break
            except (ConnectionError, ChunkedEncodingError):
                if wait is None:
                    raise
                time.sleep(wait)
        outputs = [vector[0] if vector.shape == (1,) else vector for vector in outputs]
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


class _Bridge(External):
    f: _Model

    def __init__(self, client: Any, config: Any, pool: Pool, inputs: Any, skip: bool) -> None:
        super().__init__(_Model(client, config), pool, inputs, False, skip)
        self._config = config

    def check(self, level: Level, args: Args) -> None:
        leading = [] if level is None else [level]
        if callable(self._config):
            _checks.accepts("config", self._config, ["level"] * len(leading), args)
        elif args:
            raise ValueError("To send args to the model, make config a function (level, *args).")
        declared = self.declared(level, args).n
        sizes = self.f.sizes(self.f.config((*leading, *args)))
        if declared != sum(sizes):
            raise ValueError(
                f"inputs declares n={declared}, but the model takes vectors of the sizes {sizes}."
                f" Declare {sum(sizes)} inputs."
            )


def umbridge(
    url: str,
    name: str,
    inputs: Inputs | Callable[[Level], Inputs],
    executor: Any = None,
    *,
    config: Mapping[str, Any] | Callable[..., dict[str, Any]] | None = None,
    workers: int | None = None,
    skip_failed: bool = False,
) -> External:
    """The model `name` of a UM-Bridge server, as an `external` sampler.

    Its value is the model's output vector, or a tuple of them if it has several. A vector with one
    entry is a scalar. It needs `pip install "jmlmc[umbridge]"`.

    Args:
        url: The server's, such as `"http://127.0.0.1:4242"`.
        name: The model's name there.
        inputs: As for `from_inputs`. They fill the model's input vectors, one after another.
        executor: A thread pool sends as many requests at once as it has threads.
        config: Sent with each request, with the level added as `"level"`. Or a function
            `config(level, *args)` that gives the whole config.
        workers: As for `external`, like `skip_failed`.
    """
    inputs = check_inputs(inputs)
    if not (config is None or isinstance(config, Mapping) or callable(config)):
        raise TypeError(f"config must be a dict or a function of the level, not {config!r}.")
    pool = Pool(executor, workers)
    try:
        import umbridge as official
    except ImportError as error:
        raise ImportError('jmlmc.umbridge needs pip install "jmlmc[umbridge]".') from error
    url = url.rstrip("/")
    try:
        names = official.supported_models(url)
    except OSError as error:
        raise ConnectionError(f"No UM-Bridge server answers at url={url!r}. Start it.") from error
    client = official.HTTPModel(url, _checks.choice("name", name, names))
    if not client.supports_evaluate():
        raise ValueError(f"The model name={name!r} does not support Evaluate. Name one that does.")
    return _Bridge(client, config or {}, pool, inputs, skip_failed)
