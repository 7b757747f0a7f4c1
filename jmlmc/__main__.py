"""`python -m jmlmc`: run a problem with a known answer to a tolerance, or check the device."""

import argparse
import warnings
from collections.abc import Sequence

import jax

import jmlmc
from jmlmc import _selfcheck, problems

_PROBLEMS = {
    "european": problems.european_call,
    "asian": problems.asian_call,
    "lookback": problems.lookback_call,
    "digital": problems.digital_call,
    "predator-prey": problems.predator_prey,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m jmlmc",
        description="Estimate a problem with a known answer by multilevel Monte Carlo.",
    )
    add = parser.add_argument
    add("problem", nargs="?", default="european", choices=_PROBLEMS, help="default: european")
    add("--tol", type=float, help="the largest error (default: 0.1%% of the value)")
    add(
        "--confidence", type=float, default=0.95, help="that the error is no larger (default: 0.95)"
    )
    add("--key", type=int, default=0, help="the random seed (default: 0)")
    add("--float64", action="store_true", help="compute in double precision")
    add("--check", action="store_true", help="test each kind of program on JAX's default device")
    given = parser.parse_args(arguments)
    if given.check:
        return 0 if _selfcheck.check() else 1

    problem = _PROBLEMS[given.problem]()
    accuracy = {"rtol": 1e-3} if given.tol is None else {"tol": given.tol}
    try:
        with warnings.catch_warnings(), jax.enable_x64(given.float64):
            warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)  # the table lists them
            result = jmlmc.mlmc(
                problem.sampler, confidence=given.confidence, key=given.key, **accuracy
            )
    except ValueError as error:
        parser.error(str(error))
    except jmlmc.Interrupted as interruption:
        print(interruption.result or "Interrupted before the first sample.")
        return 130
    print(f"{problem.name}: {result}")
    print(f"true value: {problem.value:.8f} (off by {result.value - problem.value:+.2g})")
    saving = result._record.single_level_work / result.work
    print(f"saving: plain Monte Carlo would take {saving:.3g} times the work")
    return 0 if result.converged else 1


if __name__ == "__main__":
    raise SystemExit(main())
