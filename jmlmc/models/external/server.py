"""Requests to a UM-Bridge server. Its own client has no time limit, and checks no status."""

import json
import re
import time
from typing import Any

import numpy as np

WAITS = (0.1, 1.0, 5.0)
"""The seconds before each further try, for a server or a worker behind its balancer to return."""

_TRANSIENT = (408, 429, 502, 503, 504)
_JSON = {"nan": "NaN", "inf": "Infinity"}
_SHOWN = 500  # characters of an answer


class ServerError(RuntimeError):
    """The server has answered, but not with what was asked for."""


def _plain(value: Any) -> Any:
    if not hasattr(value, "__array__"):
        raise TypeError(f"config must hold what JSON can, and not {value!r}.")
    return np.asarray(value).tolist()


def as_json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _content(response: Any) -> dict[str, Any]:
    # The Python server writes its numbers as Python prints them.
    text = re.sub(r"(?<=[\[ ,-])(nan|inf)(?=[\], ])", lambda m: _JSON[m[1]], response.text)
    try:
        content = json.loads(text)
    except ValueError:
        content = None
    if response.ok and isinstance(content, dict) and "error" not in content:
        return content
    said = " ".join(response.text.split())[:_SHOWN] or "nothing"
    raise ServerError(
        f"The server at {response.url} answered {response.status_code} {response.reason}: {said}"
    )


def ask(url: str, body: dict[str, Any] | None, timeout: float | None, waits: Any) -> dict[str, Any]:
    """The answer to a request with this `body`, or without one. A transient failure is tried again
    after each of the `waits`."""
    import requests

    method, data = ("GET", None) if body is None else ("POST", as_json(body))
    headers = {"Content-Type": "application/json"}
    for wait in (*waits, None):
        try:
            response = requests.request(method, url, data=data, headers=headers, timeout=timeout)
            if wait is None or response.status_code not in _TRANSIENT:
                break
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            if wait is None:
                raise
        time.sleep(wait)
    return _content(response)
