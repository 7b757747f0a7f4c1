"""Collocation on a NumPy function, which needs no compilation and shows every call."""

from collections import deque

import numpy as np

import jmlmc


class NumpyModel:
    """`f(y, *mesh)`, with a row of `y` for each input, and of the output for each component."""

    def __init__(self, f, inputs, axes=0, size=None):
        self.f, self.inputs, self.axes = f, inputs, axes
        self.calls = deque()  # a list would count among the numbers that tell the model
        self.shape = () if size is None else (size,)

    def __call__(self, rows, mesh=None):
        self.calls.append((mesh, rows))
        return np.broadcast_to(self.f(rows.T, *mesh or ()), (*self.shape, len(rows))).T

    def cost(self, level):
        return 2.0 ** sum(level or ())

    @property
    def solved(self):
        return [(level, *row) for level, rows in self.calls for row in rows.tolist()]

    def run(self, **keywords):
        sampler = jmlmc.external(self.__call__, inputs=self.inputs, vectorised=True)
        return jmlmc.misc(sampler, axes=self.axes or None, **keywords)


def box(n):
    return jmlmc.Uniform(-1, 1, n=n)


def mean_of_exp(slopes):
    """E exp(slopes · y) on the box."""
    return np.prod(np.sinh(slopes) / slopes)
