"""The fast component-by-component construction of embedded lattices with 2ᵐ points.

The criterion is the mean over shifts of the squared worst-case error in the unanchored Sobolev
space with weights Γ(|u|) Π γ(j), whose kernel is the Bernoulli polynomial B₂.

The points that 2ᵗ adds to 2ᵗ⁻¹ are the odd multiples of z / 2ᵗ, and the odd numbers modulo 2ᵗ are
±5ᵃ. In that order, their share of the error for all candidates 5ᵇ at once is a circular
correlation, which an FFT gives (Nuyens and Cools; Cools, Kuo and Nuyens).
"""

import numpy as np


def _bernoulli(x: np.ndarray) -> np.ndarray:
    return x * (x - 1) + 1 / 6


def _powers_of_five(bits: int) -> np.ndarray:
    """One of each pair ±z of odd numbers modulo 2**bits."""
    powers = np.ones(1, np.uint64)
    while len(powers) < 2**bits // 4:
        powers = np.append(powers, powers * pow(5, len(powers), 2**bits) % 2**bits)
    return powers


class _Shell:
    """The points that 2**t adds, with their sums over the subsets of the dimensions so far.

    `sums[l]` is the sum over subsets of size l. Product weights need only the total.
    """

    def __init__(self, t: int, orders: np.ndarray | None) -> None:
        self.kernel = _bernoulli(_powers_of_five(t) % 2**t / 2**t)
        self.spectrum = np.fft.rfft(self.kernel)
        self.multiplicity = 2 if t > 1 else 1
        self.orders = orders
        self.sums = np.zeros((1 if orders is None else len(orders), len(self.kernel)))
        self.sums[0] = 1

    def increase(self) -> np.ndarray:
        """What a new dimension of weight 1 adds to the sum over these points, by candidate."""
        factor = self.sums[0] if self.orders is None else self.orders @ self.sums
        product = np.fft.rfft(factor).conj() * self.spectrum
        return self.multiplicity * np.fft.irfft(product, len(self.kernel))

    def accept(self, exponent: int, weight: float) -> None:
        term = weight * np.roll(self.kernel, -exponent)
        if self.orders is None:
            self.sums *= 1 + term
        else:
            self.sums[1:] += term * self.sums[:-1]


def construct(
    weights: np.ndarray, orders: np.ndarray | None, fewest_bits: int, bits: int
) -> tuple[np.ndarray, np.ndarray]:
    """A generating vector, and its squared error with 2**m points for m from 0 to `bits`.

    Each component minimises the sum, over m from `fewest_bits` on, of the error that it adds over
    the least that any candidate would add.

    Args:
        weights: γ(j) for each dimension.
        orders: Γ(1), Γ(2), ..., and zero from there on. None means all ones.
    """
    shells = [_Shell(t, orders) for t in range(bits + 1)]
    candidates = _powers_of_five(bits)
    used = np.zeros(len(candidates), bool)
    vector: list[int] = []
    errors = np.zeros(bits + 1)
    for weight in weights:
        total, score, added = np.zeros(1), np.zeros(1), []
        for m, shell in enumerate(shells):
            increase = shell.increase()
            repeats = len(increase) // len(total)
            total, score = np.tile(total, repeats) + increase, np.tile(score, repeats)
            added.append(total / 2**m)
            if m >= fewest_bits:
                score += total / max(total.min(), np.finfo(float).eps * abs(total).max())
        # Two equal components would tie their inputs together, however little they weigh.
        used &= ~used.all()
        best = int(np.argmin(np.where(used, np.inf, score))) if vector else 0
        used[best] = True
        errors += [weight * error[best % len(error)] for error in added]
        for shell in shells:
            shell.accept(best, weight)
        vector.append(min(int(candidates[best]), 2**bits - int(candidates[best])))
    return np.array(vector, np.uint32), errors
