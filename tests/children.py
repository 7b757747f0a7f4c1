"""Run a function of a test's helper module in a new Python process."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def child(module, function, *arguments):
    """The process that prints `module.function(*arguments)` as JSON. It ends with the block."""
    code = (
        f"import json, {module}\nprint(json.dumps({module}.{function}(*{arguments!r})), flush=True)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process):
    output, _ = process.communicate(timeout=600)
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])
