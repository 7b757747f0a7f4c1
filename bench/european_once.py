"""One estimate of the European call in this process: `<way> <rmse> <key> <cores>`.

It prints JSON. Each way imports only its own library, so that a fresh process times it fairly.
"""

import json
import math
import resource
import sys
import time
from typing import Any

import numpy as np

from bench.common import pin

TRUTH = 10.4505835722


def with_jmlmc(rmse: float, key: int, warm: bool) -> tuple[float, float]:
    import jmlmc

    call = jmlmc.problems.european_call().sampler
    if warm:
        jmlmc.mlmc(call, rmse=0.1, progress=False)
    started = time.perf_counter()
    return jmlmc.mlmc(call, rmse=rmse, key=key, progress=False).value, started


def with_qmcpy(rmse: float, key: int, method: str) -> tuple[float, float]:
    import qmcpy
    from scipy.special import ndtri

    def payoff(increments: np.ndarray) -> np.ndarray:
        growth = 1 + 0.05 / increments.shape[-1] + 0.2 * increments
        return math.exp(-0.05) * np.maximum(100 * growth.prod(axis=-1) - 100, 0)

    class EulerCall(qmcpy.AbstractIntegrand):
        """The same Euler levels. QMCPy's own option is sampled exactly, so it has no bias."""

        def __init__(self, sampler: Any, shape: tuple[int, ...] = ()) -> None:
            self.sampler, self.cost = sampler, sampler.d
            self.true_measure = qmcpy.Uniform(sampler)
            super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

        def g(self, t: np.ndarray, **_: Any) -> np.ndarray:
            dw = ndtri(t) / math.sqrt(t.shape[-1])
            fine = payoff(dw)
            coarse = payoff(dw[..., ::2] + dw[..., 1::2]) if t.shape[-1] > 1 else 0 * fine
            return np.stack([coarse, fine])

        def dimension_at_level(self, level: int) -> int:
            return 2**level

        def _spawn(self, level: int, sampler: Any) -> "EulerCall":
            return EulerCall(sampler, (2,))

    started = time.perf_counter()
    criterion = getattr(qmcpy, method)(EulerCall(qmcpy.IIDStdUniform(1, seed=key)), rmse_tol=rmse)
    return float(criterion.integrate()[0]), started


def main() -> None:
    way, rmse, key, cores = sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
    pin(cores)
    if way.startswith("jmlmc"):
        value, started = with_jmlmc(rmse, key, warm=way.endswith("warm"))
    else:
        value, started = with_qmcpy(rmse, key, way)
    seconds = time.perf_counter() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"error": value - TRUTH, "seconds": seconds, "megabytes": megabytes}))


if __name__ == "__main__":
    main()
