"""A hierarchy of normal differences with given moments, sampled on the host in no time."""

from itertools import product

import numpy as np

from jmlmc._moments import Moments, Summary
from jmlmc.methods.monte_carlo.loop import Run
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.settings import Settings
from jmlmc.planning.store import SampleStore
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor


class Synthetic:
    """`mean`, `variance` and `price` are functions of the index's entries."""

    sampling_seconds = 0.0

    def __init__(self, mean, variance, price, seed=0):
        self.mean, self.variance, self.price = mean, variance, price
        self.rng = np.random.default_rng(seed)

    def cost(self, stencil):
        return sum(self.price(*corner) for corner in stencil.corners)

    def operations(self, stencil):
        return 1.0

    def foresee(self, counts):
        pass

    def _moments(self, n, mean, variance):
        if n <= 40:
            return Moments.of(self.rng.normal(mean, np.sqrt(variance), (n, 1)))
        m2 = variance * self.rng.chisquare(n - 1, 1)
        return Moments(
            n, self.rng.normal(mean, np.sqrt(variance / n), 1), m2, 0 * m2, 3 * m2**2 / n
        )

    def draw(self, ranges, stop):
        for stencil, wanted in ranges.items():
            box = list(product(*(range(top + 1) for top in stencil.top)))
            own = [axis for axis, offset in enumerate(stencil.offsets[-1]) if offset]
            parts = [i for i in box if all(i[axis] == stencil.top[axis] for axis in own)]
            difference, fine = (
                self._moments(
                    len(wanted), sum(self.mean(*i) for i in s), sum(self.variance(*i) for i in s)
                )
                for s in (parts, box)
            )
            yield stencil, Summary(difference, fine if own else difference)


def run(source, tol, axes=1, confidence=0.95, rmse=False, **settings):
    accuracy = Accuracy(np.array([tol]), np.zeros(1), confidence, rmse)
    base = (0,) * axes
    settings = {"ceiling": (40,) * axes, "expensive": True, **settings}
    supervisor = Supervisor("mlmc", Options(tol=tol, progress=False))
    finished = Run(source, Settings(accuracy, base, **settings), SampleStore(base), supervisor)
    return finished, *finished.finish()
