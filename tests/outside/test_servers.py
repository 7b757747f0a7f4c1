"""UM-Bridge servers that misbehave, played by a small one on the loopback interface."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import jmlmc
import solvers
from jmlmc.execution.executors import watching
from jmlmc.models.external import server
from jmlmc.run import supervisor
from models import codes, doubling, quietly

NORMAL = jmlmc.Normal(n=2)
FIXED = {
    "/Info": {"protocolVersion": 1.0, "models": ["model"]},
    "/ModelInfo": {"support": {"Evaluate": True}},
    "/InputSizes": {"inputSizes": [2]},
}


def sound(y, config):
    return 200, json.dumps({"output": [[solvers.of_inputs(y, config["level"])]]})


@pytest.fixture
def serve(monkeypatch):
    """Gives the sampler of a server whose `evaluate(y, config)` gives a status and a text."""
    monkeypatch.setattr(server, "WAITS", (0, 0, 0))
    behaviour, over = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
            if self.path in FIXED:
                status, text = 200, json.dumps(FIXED[self.path])
            elif (answer := behaviour[0](np.ravel(body["input"]), body["config"])) is None:
                over.wait()
                return
            else:
                status, text = answer
            self.send_response(status)
            self.end_headers()
            self.wfile.write(text.encode())

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    def start(evaluate, **keywords):
        behaviour.append(evaluate)
        return jmlmc.umbridge(f"http://127.0.0.1:{own.server_port}", "model", NORMAL, **keywords)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield start
        over.set()
        own.shutdown()


def run(sampler, **keywords):
    return quietly(jmlmc.mlmc, sampler, samples=[8, 4], cost=doubling, **keywords)


def test_a_server_that_is_busy_now_and_then_gives_the_serial_result(serve):
    turns = iter([503, 200, 429, 502, 200] * 100)
    flaky = serve(lambda *given: sound(*given) if (s := next(turns)) == 200 else (s, "Busy"))
    assert run(flaky).value == run(jmlmc.external(solvers.of_inputs, inputs=NORMAL)).value


@pytest.mark.parametrize(
    ("status", "text", "said", "tries"),
    [
        (503, "<html>No worker</html>", "503 Service Unavailable: <html>No worker", 4),
        (500, "The mesh is tangled", "500 Internal Server Error: The mesh is tangled", 1),
        (400, '{"error": {"type": "InvalidInput", "message": "Too hot"}}', "400.*Too hot", 1),
        (200, "Hello", "200 OK: Hello", 1),
        (200, '{"output": [[nan]] }', "gave a NaN", 1),
        (200, '{"output": [[-inf]] }', "gave a NaN or an infinity", 1),
        (200, '{"output": [[null]]}', "gave a NaN", 1),
    ],
)
def test_a_failure_is_reported_in_the_servers_own_words(serve, status, text, said, tries):
    asked = []
    with pytest.raises(jmlmc.SampleError, match=f"(?s)Sample 0 of level 0.*{said}"):
        run(serve(lambda *given: asked.append(given) or (status, text)))
    assert len(asked) == tries


def test_a_server_that_stalls_meets_the_timeout(serve):
    with pytest.raises(jmlmc.SampleError, match=r"(?s)Sample 0 of level 1.*timeout=0.5"):
        run(serve(lambda y, config: None if config["level"] else sound(y, config), timeout=0.5))


def test_a_server_that_stalls_meets_max_seconds(serve, monkeypatch):
    monkeypatch.setattr(watching, "_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(supervisor, "_GRACE_SECONDS", 0.1)
    with pytest.raises(TimeoutError, match="max_seconds"):
        run(serve(lambda *_: None), max_seconds=0.2)


def test_a_server_that_ignores_its_level_earns_a_note(serve):
    sampler = serve(lambda y, config: sound(y, {"level": 0}))
    assert "level_ignored" in codes(run(sampler))
    assert "level_ignored" in codes(
        quietly(jmlmc.misc, sampler, samples=[9, 5], finest=1, cost=doubling)
    )


def test_an_indicator_whose_levels_agree_by_chance_earns_none():
    sampler = jmlmc.external(lambda y, level: y[0] > 1e-9 / 2**level, inputs=NORMAL)
    assert "level_ignored" not in codes(run(sampler))


def test_numpy_values_in_config_are_sent_as_numbers(serve):
    seen = []
    config = {"cells": np.int64(3), "sides": np.array([1.5, 2]), "on": np.True_}
    run(serve(lambda y, given: seen.append(given) or sound(y, given), config=config))
    assert seen[0] == {"cells": 3, "sides": [1.5, 2], "on": True, "level": 0}
    with pytest.raises(TypeError, match="config must hold"):
        run(serve(sound, config={"mesh": object()}))
