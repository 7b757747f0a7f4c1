"""`mimc` on the three-dimensional diffusion test, from a cold process."""

import resource

import jmlmc
from bench.common import machine, verdict


def main() -> None:
    machine()
    problem = jmlmc.problems.diffusion_3d()
    result = jmlmc.mimc(problem.sampler, tol=5e-3)
    print(f"{result}\n\nerror: {result.value - problem.value:+.1e}, {len(result.levels)} indices")
    verdict("seconds, compilation counted", result.seconds, high=60)
    verdict("peak memory, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, high=2048)
    again = jmlmc.mimc(problem.sampler, tol=5e-3)
    print(f"seconds without compilation: {again.seconds:.1f}")


if __name__ == "__main__":
    main()
