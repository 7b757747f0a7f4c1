"""A model behind a UM-Bridge server."""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.declarations import check_inputs
from jmlmc.models.external import server
from jmlmc.models.external.pools import Pool
from jmlmc.models.external.sampler import External, checked_timeout
from jmlmc.models.inputs import Inputs


class _Model:
    """`f(y, level, *args)`, as requests to the server."""

    def __init__(self, url: str, name: str, config: Any, timeout: float | None) -> None:
        self._url, self._name, self._config, self._timeout = url, name, config, timeout
        self._sizes: dict[str, list[int]] = {}

    def ask(self, what: str, **body: Any) -> dict[str, Any]:
        body = {"name": self._name, **body}
        return server.ask(f"{self._url}/{what}", body, self._timeout, server.WAITS)

    def config(self, rest: Args) -> dict[str, Any]:
        """For a call with `rest` after `y`."""
        if callable(self._config):
            return self._config(*rest)
        return {**self._config, "level": rest[0]} if rest else dict(self._config)

    def sizes(self, config: dict[str, Any]) -> list[int]:
        if (name := server.as_json(config)) not in self._sizes:
            self._sizes[name] = self.ask("InputSizes", config=config)["inputSizes"]
        return self._sizes[name]

    def __call__(self, y: np.ndarray, *rest: Any) -> Any:
        config = self.config(rest)
        parts = np.split(y, np.cumsum(self.sizes(config))[:-1])
        answer = self.ask("Evaluate", input=parts, config=config)
        outputs = [np.array(vector, float) for vector in answer["output"]]  # null is NaN
        outputs = [vector[0] if vector.shape == (1,) else vector for vector in outputs]
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


class _Bridge(External):
    f: _Model

    def __init__(self, model: _Model, config: Any, pool: Pool, inputs: Any, *failures: Any) -> None:
        super().__init__(model, pool, inputs, False, *failures)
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
    timeout: float | None = None,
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
        timeout: The seconds after which a request is given up, and its sample fails.
    """
    inputs = check_inputs(inputs)
    if not (config is None or isinstance(config, Mapping) or callable(config)):
        raise TypeError(f"config must be a dict or a function of the level, not {config!r}.")
    if not isinstance(url, str) or not url.startswith(("http://", "https://")):
        raise ValueError(f'url must be like "http://127.0.0.1:4242", not {url!r}.')
    pool, timeout, url = Pool(executor, workers), checked_timeout(timeout), url.rstrip("/")
    if find_spec("requests") is None:
        raise ImportError('jmlmc.umbridge needs pip install "jmlmc[umbridge]".')
    try:
        info = server.ask(f"{url}/Info", None, timeout, server.WAITS[:2])
    except OSError as error:
        raise ConnectionError(f"No UM-Bridge server answers at url={url!r}. Start it.") from error
    if info.get("protocolVersion") != 1:
        raise ValueError(f"The server at url={url!r} does not speak version 1.0 of UM-Bridge.")
    model = _Model(url, _checks.choice("name", name, info["models"]), config or {}, timeout)
    if not model.ask("ModelInfo")["support"].get("Evaluate"):
        raise ValueError(f"The model name={name!r} does not support Evaluate. Name one that does.")
    return _Bridge(model, config or {}, pool, inputs, skip_failed, timeout)
