"""The proposal for a posterior: the first of three kinds that keeps enough of its samples.

They are the Gaussians at its modes, the Gaussian that Newton steps fit for each sample, and a mixture
that is adapted to weighted samples.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from jmlmc._indices import Index
from jmlmc._warnings import Message
from jmlmc.methods.proposals import adaptation
from jmlmc.methods.proposals.adaptation import Gaussians, effective_samples, log_mean
from jmlmc.methods.proposals.model import WORST, Model, Spent
from jmlmc.methods.proposals.modes import Mode, Search
from jmlmc.models.questions.proposed import Fit
from jmlmc_kernels.mixtures import Mixture

Weights = Callable[[Fit, int], np.ndarray]
"""Those of so many samples of the sampler itself, with this fit."""

_FIRST, _PILOT, _IMPLICIT_PILOT, _CHECKED = 64, 256, 96, 16  # samples
# Shares of effective samples. One Newton step often falls short in the tails, so it needs more.
_GOOD, _GOOD_IN_ONE_STEP, _POOR = 0.3, 0.6, 0.02
_OWN_SHARE, _WIDE_SHARE = 0.05, 0.15
_MOST_LEVEL_ERROR = 0.5  # in the log-likelihood, which costs a fifth of the effective samples
_NEWTON_STEPS = 1, 2, 4
_MOST_IMPLICIT = {True: 32, False: 12}  # directions, with residuals and without
_STAGES, _STAGE, _PER_PARAMETER, _MOST_STAGE = 8, 1000, 20, 6000


def _defended(basis: np.ndarray, fitted: Gaussians) -> Mixture:
    """Each Gaussian and a wider twin for its tails, and then the prior, which bounds the weights."""
    rank, shares = basis.shape[1], fitted.shares / fitted.shares.sum()
    wider = 1 + 4 / np.sqrt(rank)
    return Mixture.of(
        basis,
        [*(1 - _OWN_SHARE - _WIDE_SHARE) * shares, *_WIDE_SHARE * shares, _OWN_SHARE],
        [*fitted.means, *fitted.means, np.zeros(rank)],
        [*fitted.covariances, *wider * fitted.covariances, np.eye(rank)],
        np.ones(2 * len(shares) + 1),
    )


def _at_modes(modes: list[Mode]) -> Mixture:
    vectors = [*(axis for mode in modes for axis in mode.axes.T), *(mode.z for mode in modes)]
    basis = adaptation.span(np.array(vectors))
    shares = adaptation.normalised(np.array([mode.log_mass for mode in modes]) / 2)
    means, covariances = zip(*((m.z @ basis, m.covariance(basis)) for m in modes), strict=True)
    return _defended(basis, Gaussians(shares, np.array(means), np.array(covariances)))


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


def _adapted(
    model: Model, index: Index, mixture: Mixture, has_modes: bool
) -> Iterator[tuple[float, Fit]]:
    """Stages that fit a mixture to the tempered weights of the last."""
    basis = mixture.basis if has_modes and len(mixture.basis) > 8 else np.eye(len(mixture.basis))
    count = int(min(_STAGE + _PER_PARAMETER * basis.shape[1] ** 2 / 2, _MOST_STAGE))
    for _ in range(_STAGES):
        z, log_weights = _weighed(model, index, mixture, count)
        yield (
            effective_samples(log_weights) / count,
            Fit(mixture, index, shift=log_mean(log_weights)),
        )
        possible = log_weights > log_weights.max() - WORST / 2
        weights, along = adaptation.tempered(log_weights[possible], count / 10), z[possible] @ basis
        # In units of their own spread, since the directions differ in it by orders of magnitude.
        centre = weights @ along
        spread = (along - centre).T * weights @ (along - centre)
        unit = np.linalg.cholesky(
            spread + (1e-12 + (len(along) < count / 100) / 100) * np.eye(len(spread))
        )
        shares, means, covariances = adaptation.fit(
            np.linalg.solve(unit, (along - centre).T).T, weights, 1e-6, model.generator
        )
        mixture = _defended(
            basis, Gaussians(shares, centre + means @ unit.T, unit @ covariances @ unit.T)
        )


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
    mixture = _at_modes(modes)
    log_weights = _weighed(model, index, mixture, _PILOT)[1]
    gaussian = Fit(mixture, index, shift=log_mean(log_weights))
    yield effective_samples(log_weights) / _PILOT, gaussian

    width, rank = mixture.basis.shape
    is_informed = any(len(mode.precisions) for mode in modes)
    if len(modes) == 1 and is_informed and not model.is_outside and rank < width:
        level = model.source.to_level(index)
        for steps in _NEWTON_STEPS * (rank <= _MOST_IMPLICIT[model.target.residuals]):
            implicit = gaussian._replace(level=level, steps=steps, shift=modes[0].log_mass)
            log_weights = np.log(np.maximum(weights(implicit, _IMPLICIT_PILOT), 1e-300))
            share = effective_samples(log_weights) / _IMPLICIT_PILOT * (log_weights.max() > -600)
            yield share, implicit._replace(shift=implicit.shift + log_mean(log_weights))
    yield from _adapted(model, index, mixture if is_informed else prior, is_informed)


def fit(model: Model, indices: list[Index], weights: Weights) -> Fit:
    """On the first of the `indices` whose error is well under the noise of the data."""
    tried, remedy = [], "It may take half of the budget or of max_work, so raise that."
    with suppress(Spent):
        for share, candidate in _candidates(model, indices, weights):
            tried.append((share * (candidate.shift > -WORST / 2), candidate))
            if tried[-1][0] >= (_GOOD_IN_ONE_STEP if candidate.steps == 1 else _GOOD):
                return candidate
        remedy = (
            "The posterior is far from Gaussian, or the likelihood is not smooth. Pass residuals=True"
            " if the noise is Gaussian, declare fewer inputs, or use a Markov chain."
        )
    share, best = max(
        tried, key=lambda pair: pair[0], default=(0.0, Fit(Mixture.standard(), indices[0]))
    )
    if share >= _POOR:
        return best
    text = f"posterior found no good proposal: the best keeps {share:.1%} of its samples as effective ones."
    return best._replace(trouble=Message(f"{text} {remedy}", "poor_proposal"))
