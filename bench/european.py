"""The European call end to end: against QMCPy, on two cores, and in memory."""

from typing import Any

from bench.common import command_line, fresh, machine, on_accelerator, verdict

RMSE = 0.002


def run(name: str, way: str, rmse: float, cores: int = 2, keys: int = 1) -> dict[str, Any]:
    """The run of median time among `keys` fresh processes."""
    runs = [fresh("bench.european_once", way, rmse, key, cores) for key in range(1, keys + 1)]
    one = sorted(runs, key=lambda run: run["seconds"])[keys // 2]
    print(
        f"| {name} | {rmse:g} | {one['seconds']:.2f} | {one['process']:.2f}"
        f" | {one['megabytes']:.0f} | {one['error']:+.5f} |",
        flush=True,
    )
    return one


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    machine("qmcpy")
    print("| way | RMSE asked | call, s | process, s | peak MB | error |\n| --- |" + " ---: |" * 5)
    if quick:
        run("jmlmc", "jmlmc", 100 * RMSE)
        run("QMCPy", "CubMLMC", 100 * RMSE)
        return
    cold = run("jmlmc, compilation counted", "jmlmc", RMSE, keys=3)
    peers = [run(f"QMCPy `{name}`", name, RMSE) for name in ("CubMLMC", "CubMLMCCont")]
    if on_cpu := not on_accelerator():
        one = run("jmlmc, compiled, one core", "jmlmc-warm", RMSE / 2, cores=1, keys=3)
    two = run("jmlmc, compiled, two cores", "jmlmc-warm", RMSE / 2, keys=3)
    long = run("jmlmc, 100 times the samples", "jmlmc", RMSE / 10)
    print()
    for field, what in (("seconds", "the call"), ("process", "the process, imports counted")):
        verdict(
            f"times faster than QMCPy, {what}", min(p[field] for p in peers) / cold[field], low=10
        )
    if on_cpu:  # otherwise the cores only compile, and the host's memory is mostly the driver's
        verdict("two cores over one", one["seconds"] / two["seconds"], low=1.6)
        verdict("peak memory, MB", cold["megabytes"], high=600)
    verdict("memory at 100 times the samples", long["megabytes"] / cold["megabytes"], high=1.1)


if __name__ == "__main__":
    main()
