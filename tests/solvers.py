"""Outside models. Workers import this module, so it leaves JAX alone."""

import os
import signal
import socket
import time

import numpy as np


def geometric(seed, level, mean=1.0):
    """Its limit has the given mean, with α = 1 and β = 2."""
    return of_inputs(np.random.default_rng(seed).normal(size=2), level, mean)


def of_inputs(y, level, mean=1.0):
    return mean + y[..., 0] + (0.5 + 0.5 * y[..., 1]) * 2.0 ** -np.sum(level)


def dies_once(seed, level, flag):
    """Kills the first worker that meets a certain kind of seed, and leaves its process id."""
    if level == 1 and seed % 5 == 0:
        try:
            with open(flag, "x") as file:
                file.write(str(os.getpid()))
        except FileExistsError:
            pass
        else:
            os.kill(os.getpid(), signal.SIGKILL)
    return geometric(seed, level)


def dies_on_level_1(seed, level, deaths):
    if level == 1:
        with open(deaths, "a") as file:
            file.write("x")
        os.kill(os.getpid(), signal.SIGKILL)
    return geometric(seed, level)


def hangs(seed, level, how="sleep"):
    """On level 1 for one seed in five."""
    if level == 1 and seed % 5 == 0:
        if how == "sleep":
            time.sleep(60)
        elif how == "loop":
            while True:
                pass
        else:  # as compiled code does, it takes no signal
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            time.sleep(60)
    return geometric(seed, level)


def forever(seed):
    time.sleep(60)


SHIFT = 0.0


def shifted(seed):
    return SHIFT + geometric(seed, 9, 0.0)


def slow(seed, level):
    time.sleep(0.002)
    return geometric(seed, level)


def serve():
    """Run a UM-Bridge server on the loopback interface, and print its port."""
    import umbridge
    from aiohttp import web

    class Geometric(umbridge.Model):
        def get_input_sizes(self, config):
            return [1, 1]

        def get_output_sizes(self, config):
            return [1, 2] if config.get("more") else [1]

        def supports_evaluate(self):
            return True

        def __call__(self, parameters, config):
            q = float(of_inputs(np.ravel(parameters), config["level"], config.get("mean", 1.0)))
            return [[q], [q, 2 * q]] if config.get("more") else [[q]]

    # `serve_models` would listen on every interface.
    listener, run_app = socket.create_server(("127.0.0.1", 0)), web.run_app
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    print(listener.getsockname()[1], flush=True)
    umbridge.serve_models([Geometric("geometric")])
