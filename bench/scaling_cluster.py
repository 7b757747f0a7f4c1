"""How busy a run keeps 1,000 workers, in simulated time, with the real planner and scheduler.

The time of a sample has a lognormal factor with σ = 0.5. Only the time spent on samples that the
run uses counts as busy.
"""

import heapq
import math
from collections import deque
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import jmlmc
from bench.common import command_line, verdict
from jmlmc.execution.executors.scheduling import Scheduler
from jmlmc.models.external.pools import Pool
from jmlmc.models.external.sampler import External
from jmlmc_kernels.calls import Batch, Chunk, Outcome

_SPREAD, _DELAY_SECONDS = 0.5, 0.005
_FIELDS = np.array([0, 21, 42], np.uint64)  # of a seed's bits, one for each normal number


class Case(NamedTuple):
    """A call takes `first * 2**(gamma * level)` seconds on average, and β = 2α."""

    first: float
    alpha: int
    gamma: int
    tol: float
    finest: int | None = None

    def seconds(self, level: int) -> float:
        return self.first * 2.0 ** (self.gamma * level)

    def outcome(self, seeds: np.ndarray, level: int) -> Outcome:
        """Both the values and the times are functions of the seeds."""
        z = ndtri(((seeds[:, None] >> _FIELDS) % 2**21 + 0.5) / 2**21).T
        values = 1 + z[0] + (0.5 + 0.5 * z[1]) * 2.0 ** (-self.alpha * level)
        times = self.seconds(level) * np.exp(_SPREAD * z[2] - _SPREAD**2 / 2)
        return Outcome([Batch(len(seeds), values)], float(times.sum()), (float(times.max()), 1))


CASES = {
    "three meshes": Case(0.1, 2, 2, 0.005, finest=2),
    "second order in time": Case(0.01, 2, 1, 0.0012),
    "first order in time": Case(0.01, 1, 1, 0.0025),
}


class Cluster(Executor):
    """A first-come queue before `workers` workers. The clock moves when the run waits."""

    def __init__(self, workers: int) -> None:
        self.now, self._free = 0.0, [0.0] * workers
        self._running: list[tuple[float, int, Future[Any], Any]] = []
        self._done: deque[Future[Any]] = deque()
        self._count = 0

    def submit(self, function: Any, chunk: Chunk) -> Future[Any]:  # type: ignore[override]
        outcomes = list(map(chunk.f, chunk.rows, chunk.levels))
        start = max(self.now, heapq.heappop(self._free)) + _DELAY_SECONDS
        heapq.heappush(self._free, end := start + sum(outcome.seconds for outcome in outcomes))
        future: Future[Any] = Future()
        self._count += 1
        heapq.heappush(self._running, (end, self._count, future, (outcomes, None)))
        return future

    def put(self, future: Future[Any]) -> None:
        self._done.append(future)

    def get(self, timeout: float) -> Future[Any]:
        self.now, _, future, outcome = heapq.heappop(self._running)
        future.set_result(outcome)
        return self._done.popleft()


class Simulated(NamedTuple):
    result: jmlmc.Result
    busy: float
    seconds: float


def simulate(case: Case, workers: int, ahead: bool = True) -> Simulated:
    """Without `ahead`, workers idle until a round is over."""
    cluster = Cluster(workers)

    class OnCluster(External):
        def scheduler(self, *given: Any) -> Scheduler:  # type: ignore[override]
            scheduler = Scheduler(*given)
            scheduler.pending.finished, want = cluster, scheduler.want
            if not ahead:
                scheduler.want = lambda ranges, *_: want(ranges)  # type: ignore[method-assign]
            return scheduler

    sampler = OnCluster(case.outcome, Pool(cluster, workers), None, False, False)
    result = jmlmc.mlmc(
        sampler, tol=case.tol, finest=case.finest, cost=case.seconds, max_work=math.inf
    )
    return Simulated(result, result.work / (workers * cluster.now), cluster.now)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--compare", action="store_true", help="also run without looking ahead")
    quick = (options := parser.parse_args()).quick
    workers = 20 if quick else 1000
    for name, case in CASES.items():
        case = case._replace(tol=0.1) if quick else case
        eager = simulate(case, workers)
        top = eager.result.levels[-1]
        print(
            f"{name}, tol={case.tol}: {sum(eager.result.plan.samples):,} samples in"
            f" {eager.seconds:.0f} s; one on level {top.index} takes {top.cost:.2g} s"
        )
        verdict(f"share of {workers:,} workers busy", eager.busy, low=0.8)
        if options.compare:
            print(
                f"if workers wait for each round's end: {simulate(case, workers, False).busy:.2f}"
            )


if __name__ == "__main__":
    main()
