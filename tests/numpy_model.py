"""Collocation on a NumPy function, which needs no compilation and shows every call."""

import time
from concurrent.futures import Future

import jax
import numpy as np

import jmlmc
from jmlmc._layout import Layout
from jmlmc._options import Options
from jmlmc.collocation.driver import collocate
from jmlmc.samplers.inputs import inputs_at


class NumpyModel:
    """`f(y, *mesh)`, with a row of `y` for each input, and of the output for each component."""

    setup = 0.0
    fingerprint = ("numpy", "")

    def __init__(self, f, inputs, axes=0, size=None):
        self.f, self.declared, self.axes, self.calls = f, inputs, axes, []
        shape = () if size is None else (size,)
        self.layout = Layout(jax.tree.structure(0), (shape,), (np.finfo(float).eps,))

    def inputs(self, level):
        return inputs_at(self.declared, level)

    def cost(self, level):
        return 2.0 ** sum(level or ())

    def prepare(self, level):
        pass

    def submit(self, level, rows):
        self.calls.append((level, rows))
        values = np.broadcast_to(self.f(rows.T, *level or ()), (self.layout.size, len(rows)))
        future = Future()
        future.set_result(values.T)
        return [future]

    def failure(self, level, number, y):
        return jmlmc.SampleError("failed", level, number)

    @property
    def solved(self):
        return [(level, *row) for level, rows in self.calls for row in rows.tolist()]

    def run(self, index_set="adaptive", decay=None, resume=None, **keywords):
        to_level = tuple if self.axes else lambda mesh: None
        options = Options(**keywords) if self.axes else Options(**keywords, finest=0)
        own = {"index_set": index_set, "decay": decay, "resume": resume}
        return collocate(self, to_level, self.axes, None, options, started=time.monotonic(), **own)


def box(n):
    return jmlmc.Uniform(-1, 1, n=n)


def mean_of_exp(slopes):
    """E exp(slopes · y) on the box."""
    return np.prod(np.sinh(slopes) / slopes)
