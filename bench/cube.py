"""`mimc` on the three-dimensional diffusion test, from a cold process."""

import resource

import jmlmc
from bench.common import command_line, machine, verdict


def main() -> None:
    limits = {"finest": (1, 0, 0)} if command_line(__doc__).parse_args().quick else {}
    machine()
    problem = jmlmc.problems.diffusion_3d()
    result = jmlmc.mimc(problem.sampler, tol=5e-3, **limits)
    print(f"{result}\n\nerror: {result.value - problem.value:+.1e}, {len(result.levels)} indices")
    verdict("seconds, compilation counted", result.seconds, high=60)
    verdict("peak memory, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, high=2048)
    again = jmlmc.mimc(problem.sampler, tol=5e-3, **limits)
    print(f"seconds without compilation: {again.seconds:.1f}")


if __name__ == "__main__":
    main()
