"""The proposal for a posterior: the first of three kinds that keeps enough of its samples.

They are the Gaussians at its modes, the Gaussian that Newton steps fit for each sample, and a
mixture that is annealed from the prior.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import zip_longest

import numpy as np

from jmlmc._indices import Index
from jmlmc._warnings import Message
from jmlmc.methods.proposals import adaptation
from jmlmc.methods.proposals.adaptation import Gaussians, Stage, effective_samples, log_mean
from jmlmc.methods.proposals.model import WORST, Model, Spent
from jmlmc.methods.proposals.modes import MOST_MODES, Mode, Search
from jmlmc.models.questions.proposed import Fit
from jmlmc_kernels.mixtures import Mixture

Weights = Callable[[Fit, int], np.ndarray]
"""Those of so many samples of the sampler itself, with this fit."""

_FIRST, _PILOT, _CHECKED = 64, 256, 16  # samples
# Shares of effective samples. The defensive components alone cost a fifth. A pilot cannot see a
# missing tail, so a Gaussian has to fit the bulk very well to be believed.
_GOOD, _FAIR, _POOR = 0.65, 0.3, 0.05
_OWN_SHARE, _WIDE_SHARE, _EARLIER_SHARE = 0.05, 0.15, 0.1
_MOST_LEVEL_ERROR = 0.5  # in the log-likelihood, which costs a fifth of the effective samples
_NEWTON_STEPS = 1, 2, 4
_MOST_LOST, _FAR_LIGHTER = 2e-4, 20  # a share of the posterior, and a ratio of two weights
_STRONG = 2.0  # a precision, beside the prior's 1
_MOST_IMPLICIT = {True: 32, False: 12}  # directions, with residuals and without
_FEW_INPUTS = 10  # for so few, a mixture can follow any shape
_STAGE, _MOST_STAGES, _LAST_STAGES, _POOLED, _MOST_COMPONENTS = 3000, 20, 3, 3, 32
_CHEAP_OPERATIONS, _MOST_PILOT = 2**27, 8192


def _defended(basis: np.ndarray, fitted: Gaussians, earlier: Sequence[Gaussians] = ()) -> Mixture:
    """Each Gaussian and a wider twin for its tails, any `earlier` and broader fits, and the prior,
    which bounds the weights."""
    rank = basis.shape[1]
    return Gaussians.joined(
        (1 - _OWN_SHARE - _WIDE_SHARE, fitted),
        (_WIDE_SHARE, fitted._replace(covariances=(1 + 4 / np.sqrt(rank)) * fitted.covariances)),
        *((_EARLIER_SHARE, each) for each in earlier),
        (_OWN_SHARE, Gaussians.round(np.ones(1), np.zeros((1, rank)))),
    ).mixture(basis)


def _at_modes(modes: list[Mode], basis: np.ndarray) -> Gaussians:
    shares = adaptation.normalised(np.array([mode.log_mass for mode in modes]) / 2)
    means, covariances = zip(*((m.z @ basis, m.covariance(basis)) for m in modes), strict=True)
    return Gaussians(shares, np.array(means), np.array(covariances))


def _informed(modes: list[Mode]) -> np.ndarray:
    vectors = [*(axis for mode in modes for axis in mode.axes.T), *(mode.z for mode in modes)]
    return adaptation.span(np.array(vectors))


def _strongly_informed(mode: Mode) -> Mixture | None:
    """The Gaussian along the axes that the data pin down. A full Hessian also changes a little
    along a curved ridge, which Newton steps can follow only if that axis comes from the prior."""
    basis = mode.axes[:, mode.precisions > _STRONG]
    return _defended(basis, _at_modes([mode], basis)) if basis.size else None


def _weighed(
    model: Model, index: Index, mixture: Mixture, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of z, and the logarithms of their weights."""
    z = adaptation.draw(mixture, count, model.generator)
    return z, model.target.log_likelihood(model(index, z, model.seed())) + mixture.log_weight(np, z)


def _resolves(model: Model, mode: Mode, index: Index, finer: Index) -> bool:
    """Whether the next level hardly changes the likelihood around a mode."""
    steps = model.generator.normal(size=(_CHECKED, len(mode.precisions))) / np.sqrt(mode.precisions)
    z, seed, score = mode.z + steps @ mode.axes.T, model.seed(), model.target.log_likelihood
    coarse, fine = (score(model(own, z, seed)) for own in (index, finer))
    # Other random numbers may take these points further from the data than the posterior's are,
    # and the same error of the model then changes the likelihood more.
    further = 2 * (score(model(index, mode.z[None])) - coarse).mean() / max(steps.shape[1], 1)
    return bool(np.mean((fine - coarse) ** 2) <= _MOST_LEVEL_ERROR**2 * max(further, 1))


def _hotter(log_weights: np.ndarray, log_likelihoods: np.ndarray, power: float) -> float:
    """The next power of the likelihood, which halves the effective samples."""
    least, low, high = (
        effective_samples(log_weights + power * log_likelihoods) / 2,
        np.log(power),
        0.0,
    )
    if effective_samples(log_weights + log_likelihoods) >= least:
        return 1.0
    for _ in range(16):
        middle = (low + high) / 2
        is_mild = effective_samples(log_weights + np.exp(middle) * log_likelihoods) >= least
        low, high = (middle, high) if is_mild else (low, middle)
    return float(np.exp(high))


def _annealed(model: Model, index: Index, modes: list[Mode]) -> Iterator[tuple[float, Fit]]:
    """Mixtures that follow a growing power of the likelihood from the prior on. One that started at
    the modes would seem to fit, and lack the far ends of a curved ridge."""
    width = len(modes[0].z)
    basis = np.eye(width) if width <= _FEW_INPUTS else _informed(modes)
    fits = [Gaussians.round(np.ones(1), np.zeros((1, basis.shape[1])))]
    stages, power, left = list[Stage](), 1e-3 / WORST, _LAST_STAGES
    # Some of very many narrow modes would look like a good fit of them all.
    peaks = [_at_modes(modes, basis)] * (len(modes) <= MOST_MODES)
    for _ in range(_MOST_STAGES):
        mixture = _defended(basis, fits[-1], [*fits[-2:0:-2], *peaks])
        z = adaptation.draw(mixture, _STAGE, model.generator)
        scores = model.target.log_likelihood(model(index, z, model.seed()))
        if not (left := left - (power == 1)):
            break
        stages = [*stages[1 - _POOLED :], Stage(mixture, z, scores)]
        z, scores, log_weights = adaptation.pooled(stages)
        power = _hotter(log_weights, scores - scores.max(), power)
        weights = adaptation.tempered(log_weights + power * (scores - scores.max()), _STAGE / 30)
        # Resampled, since the fit reads only the heaviest points, and needs the light ones too.
        chosen, counts = np.unique(
            model.generator.choice(len(z), _STAGE, p=weights), return_counts=True
        )
        fits.append(
            adaptation.fit(
                z[chosen] @ basis, 1.0 * counts, 1e-12, _MOST_COMPONENTS, model.generator
            )
        )
    own = scores[-_STAGE:] + mixture.log_weight(np, z[-_STAGE:])
    yield effective_samples(own) / _STAGE, Fit(mixture, index, shift=log_mean(own))


def _implicit(local: Fit, weights: Weights, count: int) -> Iterator[tuple[float, Fit]]:
    """With more and more Newton steps.

    Too few fit the bulk and leave the far ends of a ridge empty, which no effective sample size
    shows. So a good fit is passed over if the next number weights some samples far otherwise.
    """

    @cache
    def drawn(steps: int) -> np.ndarray:
        return np.maximum(weights(local._replace(steps=steps), count), 1e-300)

    for steps, more in zip_longest(_NEWTON_STEPS, _NEWTON_STEPS[1:]):
        own = drawn(steps)
        share = effective_samples(np.log(own)) / count * (own.max() > 1e-260)
        if more and share >= _GOOD:
            other = drawn(more)
            apart = np.maximum(own, other) > _FAR_LIGHTER * np.minimum(own, other)
            if abs((other - own) @ apart) > _MOST_LOST * other.sum():
                continue
        yield share, local._replace(steps=steps, shift=local.shift + log_mean(np.log(own)))


def _candidates(
    model: Model, indices: list[Index], weights: Weights
) -> Iterator[tuple[float, Fit]]:
    """Proposals, the cheapest first, each with its share of effective samples."""
    index, prior = indices[0], Mixture.standard()
    prior = prior._replace(basis=np.eye(model.width(index), 1))
    z, log_weights = _weighed(model, index, prior, _FIRST)
    yield 0.0, Fit(prior, index, shift=log_mean(log_weights))

    spread = log_weights.max() - np.median(
        log_weights[log_weights >= log_weights.max() - WORST / 2]
    )
    search = Search(model, index, spread)
    modes = search.further(search.from_starts(z[log_weights.argmax(), None], []))
    for finer in indices[1:]:
        if _resolves(model, modes[0], index, finer):
            break
        index, starts = finer, np.array([mode.z for mode in modes])
        modes = Search(model, index, spread).from_starts(starts, [])
    mixture = _defended(basis := _informed(modes), _at_modes(modes, basis))
    # A cheap model gets pilots that are long enough to meet rare heavy weights.
    cheap = int(
        min(_CHEAP_OPERATIONS / model.operations(index), _MOST_PILOT, model.affordable(index) / 64)
    )
    log_weights = _weighed(model, index, mixture, max(_PILOT, cheap))[1]
    gaussian = Fit(mixture, index, shift=log_mean(log_weights))
    best = effective_samples(log_weights) / len(log_weights) * (len(modes) <= MOST_MODES)
    yield best, gaussian

    if len(modes) == 1 and not model.target.residuals:
        gaussian = gaussian._replace(mixture=_strongly_informed(modes[0]) or mixture)
    width, rank = gaussian.mixture.basis.shape
    is_informed = any(len(mode.precisions) for mode in modes)
    if len(modes) == 1 and is_informed and not model.is_outside and rank < width:
        local = gaussian._replace(level=model.source.to_level(index), shift=modes[0].log_mass)
        if rank <= _MOST_IMPLICIT[model.target.residuals]:
            for share, candidate in _implicit(local, weights, max(_PILOT, cheap)):
                best = max(best, share)
                yield share, candidate
    if width <= _FEW_INPUTS or best < _FAIR:
        yield from _annealed(model, index, modes)


def fit(model: Model, indices: list[Index], weights: Weights) -> Fit:
    """On the first of the `indices` whose error is well under the noise of the data."""
    tried, remedy = [], Spent.remedy
    with suppress(Spent):
        for share, candidate in _candidates(model, indices, weights):
            tried.append((share * (candidate.shift > -WORST / 2), candidate))
            if tried[-1][0] >= _GOOD:
                return candidate
        if len(tried[-1][1].mixture.basis) <= _FEW_INPUTS and tried[-1][0] >= _POOR:
            return tried[-1][1]  # annealed, and so safer than a Gaussian that seems better
        remedy = (
            "The posterior is far from Gaussian, or the likelihood is not smooth. Pass"
            " residuals=True if the noise is Gaussian, declare fewer inputs, or use a Markov chain."
        )
    share, best = max(
        tried, key=lambda pair: pair[0], default=(0.0, Fit(Mixture.standard(), indices[0]))
    )
    if share >= _POOR:
        return best
    text = f"posterior found no good proposal: {share:.1%} of the best one's samples are effective."
    return best._replace(trouble=Message(f"{text} {remedy}", "poor_proposal"))
