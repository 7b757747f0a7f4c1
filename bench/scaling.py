"""What outside samplers and checkpoints cost: two workers, the time per sample, and writing."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from bench.common import best_time, command_line, machine, verdict


def burn(seed: int, level: int) -> float:
    """10 ms of this process's CPU time, so that workers which share a core gain nothing."""
    end = time.process_time() + 0.01
    while time.process_time() < end:
        pass
    return seed / 2**63 * (1 + 4.0**-level / 8)


def cheap(seed: int, level: int) -> float:
    return seed / 2**63 * (1 + 4.0**-level / 8)


def cheap_inputs(y: Any, level: int) -> Any:
    return y[..., 0] * (1 + 4.0**-level / 8)


def cost(level: int) -> float:
    return 2.0**level


def main() -> None:
    import jmlmc  # here, so that the workers do without JAX
    from jmlmc.run.checkpoints import Checkpoint

    quick = command_line(__doc__).parse_args().quick
    machine()
    run, repeats = partial(jmlmc.mlmc, cost=cost, finest=2, min_level=0), 1 if quick else 3

    def timed(sampler: Any, **keywords: Any) -> tuple[float, jmlmc.Result]:
        return best_time(partial(run, sampler, **keywords), repeats)

    def calls(result: jmlmc.Result) -> int:
        return 2 * sum(result.plan.samples) - result.plan.samples[0]

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        accuracy = {"samples": [8, 4, 2]} if quick else {"tol": 0.04}
        seconds, result = timed(jmlmc.external(burn, pool), **accuracy)
        started = time.perf_counter()
        for seed in range(calls(result)):
            burn(seed, 0)
        loop = time.perf_counter() - started
        print(f"{calls(result)} calls of 10 ms: a loop {loop:.2f} s, two workers {seconds:.2f} s")
        verdict("speed-up of two workers", loop / seconds, low=1.8)

        uniform = jmlmc.Uniform(n=2)
        forms = {
            "seeds": jmlmc.external(cheap),
            "seeds, two processes": jmlmc.external(cheap, pool),
            "inputs": jmlmc.external(cheap_inputs, inputs=uniform),
            "inputs, vectorised": jmlmc.external(cheap_inputs, inputs=uniform, vectorised=True),
        }
        for name, sampler in forms.items():
            seconds, result = timed(sampler, tol=0.05 if quick else 0.0012)
            samples = sum(result.plan.samples)
            verdict(
                f"{name}: µs for each of {samples:,} samples, with the model",
                1e6 * seconds / samples,
                high=20,
            )

    writing, write = [], Checkpoint.write

    def clocked(checkpoint: Checkpoint, content: Any) -> bool:
        started = time.perf_counter()
        is_written = write(checkpoint, content)
        writing.append(time.perf_counter() - started)
        return is_written

    Checkpoint.write = clocked  # type: ignore[method-assign]
    call = partial(jmlmc.mlmc, jmlmc.problems.european_call().sampler, tol=0.1 if quick else 0.002)
    call(tol=0.1)
    with tempfile.TemporaryDirectory() as folder:
        plain, kept = [], []
        for k in range(pairs := 1 if quick else 6):
            for times, path in ((plain, None), (kept, Path(folder, str(k)))):
                started = time.perf_counter()
                call(checkpoint=path)
                times.append(time.perf_counter() - started)
    print(
        f"A run takes {min(plain):.2f} s, and {min(kept):.2f} s with {len(writing) // pairs} writes"
    )
    verdict("% of the run spent writing", 100 * sum(writing) / sum(kept), high=2)
    verdict("% added to the run", 100 * (min(kept) / min(plain) - 1), high=2)


if __name__ == "__main__":
    main()
