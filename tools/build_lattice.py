"""Build the default generating vector of `jmlmc.Lattice`. It takes about a minute.

python tools/build_lattice.py
"""

import numpy as np

from jmlmc_kernels.points.construction import construct
from jmlmc_kernels.points.lattice import DEFAULT_BITS, DEFAULT_FILE

DIMENSIONS = 4096
FEWEST_BITS = 4  # the fine levels of a multilevel run take only a few points


def main() -> None:
    # A slow decay, since on a fine level all scales of a path or a field matter.
    weights = 1 / np.arange(1, DIMENSIONS + 1)
    vector, errors = construct(weights, None, FEWEST_BITS, DEFAULT_BITS)
    header = (
        f"From tools/build_lattice.py: product weights 1/j, for 2**{FEWEST_BITS} to"
        f" 2**{DEFAULT_BITS} points."
    )
    np.savetxt(DEFAULT_FILE, vector.reshape(-1, 8), "%d", header=header)
    for bits in range(FEWEST_BITS, DEFAULT_BITS + 1):
        print(f"2**{bits} points: worst-case error {errors[bits] ** 0.5:.3e}")


if __name__ == "__main__":
    main()
