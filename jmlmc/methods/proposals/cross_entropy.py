"""The proposal for a rare event, by the cross-entropy method.

Each stage draws from the present proposal, and lowers a threshold on the margin as far as enough
effective samples stay below it. The next proposal is fitted to those. It ends at the threshold 0.
The design points that the first stage leads to keep a share of every proposal.
"""

from collections.abc import Iterator

import numpy as np

from jmlmc._indices import Index
from jmlmc._warnings import Message
from jmlmc.methods.proposals import adaptation, design_points
from jmlmc.methods.proposals.adaptation import Gaussians, Stage, effective_samples, log_mean
from jmlmc.methods.proposals.model import Model, Spent
from jmlmc.methods.proposals.survey import Pool
from jmlmc.models.questions.proposed import Fit
from jmlmc_kernels.mixtures import Mixture

_STAGE, _PER_INPUT, _MOST_STAGE, _LEAST_STAGE = 1500, 12, 6000, 100  # samples
_USUAL_STAGES, _MOST_STAGES, _MOST_STALLS, _POOLED = 8, 24, 4, 3
_MOST_REFINED, _EFFICIENT = 4, 0.15  # further stages, while a smaller share is effective
_ELITE = 0.1  # of a stage, in effective samples
_UNEVEN = 4  # samples of the elite for each effective one
_COMMON = 0.2  # a probability that plain sampling serves well
_RAREST = -75.0  # the logarithm of a probability that float32 still holds
# The inputs' own law bounds the weights. A wide one reaches regions that the fit has missed.
_OWN_SHARE, _WIDE_SHARE, _ANCHOR_SHARE = 0.05, 0.15, 0.25
# A curved boundary gives the failures heavier tails than a Gaussian's, so each has a wider twin.
_TWIN_SHARE, _TWIN_VARIANCE = 0.25, 2.0
_LEAST_VARIANCE = 0.3  # twins below ½ alone would give the weights an infinite variance
_FEW_INPUTS = 6  # so few need no choice of directions
_MOST_DIRECTIONS, _MOST_COMPONENTS = 12, 16
_CHECKED, _AGREEMENT = 256, 3.0  # two levels' probabilities may be this factor apart
_MOST_BARREN = 2  # levels without any failure, before the fit gives up


def _slope(stage: Stage) -> np.ndarray:
    """The direction in which the margin falls, as a row, if a plane explains much of it. All
    samples tell this one, and only the few below the threshold tell the others."""
    count, width = stage.z.shape
    margins = np.clip(stage.scores, *np.quantile(stage.scores, [0.002, 0.998]))
    if count < 2 * width or not margins.std():
        return np.zeros((0, width))
    z, margins = stage.z - stage.z.mean(axis=0), (margins - margins.mean()) / margins.std()
    slope = np.linalg.solve(z.T @ z, z.T @ margins)
    unexplained = ((margins - z @ slope) ** 2).sum() / (count - width)
    return slope[None] / np.linalg.norm(slope) if unexplained < 0.7 else np.zeros((0, width))


def _directions(
    stage: Stage, z: np.ndarray, weights: np.ndarray, anchors: np.ndarray
) -> np.ndarray:
    """A basis of those of the `anchors`, and those in which the weighted `z` differ from
    standard normals beyond their noise."""
    if (width := z.shape[1]) <= _FEW_INPUTS:
        return np.eye(width)
    known, noise = anchors if len(anchors) else _slope(stage), width * (weights**2).sum()
    known = adaptation.span(known).T[: len(known)]
    z = z - z @ known.T @ known
    _, sizes, axes = np.linalg.svd(z * np.sqrt(weights)[:, None], full_matrices=False)
    # Of pure noise, the largest second moment is at the edge of Marchenko and Pastur's law.
    wide = axes[sizes**2 > 1.15 * (1 + np.sqrt(noise)) ** 2][:_MOST_DIRECTIONS]
    mean = weights @ z
    mean -= wide.T @ (wide @ mean)
    return adaptation.span(np.vstack([known, wide, mean * (mean @ mean > 2 * noise)]))


def _defended(basis: np.ndarray, fitted: Gaussians, anchors: np.ndarray, reach: float) -> Mixture:
    """With components at the design points, and the defensive ones. The wide one reaches further by
    `reach`. A small region gets more than its share, since it may yet grow."""
    radius = np.linalg.norm(fitted.means, axis=1).max() + reach
    spread, centre = np.sqrt(1 + radius**2 / len(basis)), np.zeros((1, basis.shape[1]))
    fitted = fitted._replace(shares=np.sqrt(fitted.shares))
    twins = fitted._replace(covariances=_TWIN_VARIANCE * fitted.covariances)
    every = Gaussians.joined(
        (_TWIN_SHARE, twins),
        (1 - _TWIN_SHARE - _ANCHOR_SHARE - _OWN_SHARE - _WIDE_SHARE, fitted),
        (_ANCHOR_SHARE, Gaussians.round(np.exp(-(anchors**2).sum(axis=1) / 4), anchors @ basis)),
        (_OWN_SHARE, Gaussians.round(np.ones(1), centre)),
        (_WIDE_SHARE, Gaussians.round(np.ones(1), centre, spread**2)),
    )
    spreads = np.ones(len(every.shares))
    spreads[: len(twins.shares)], spreads[-1] = np.sqrt(1 + 2 / len(basis) ** 0.5), spread
    return Mixture.of(basis, *every, spreads)


def _elite(margins: np.ndarray, log_weights: np.ndarray, wanted: float) -> np.ndarray:
    """The failures, and the next smallest margins up to `wanted` effective samples."""
    if effective_samples(log_weights[margins < 0]) > wanted / 2:
        return margins < 0
    order = np.argsort(margins, kind="stable")
    sums, squares = (np.logaddexp.accumulate(power * log_weights[order]) for power in (1, 2))
    enough = (2 * sums - squares >= np.log(wanted)) | (np.arange(len(order)) >= 6 * wanted)
    threshold = max(margins[order[np.append(enough[:-1], True).argmax()]], 0)
    below = margins < threshold  # a plateau at the threshold would hold the fit back
    return below if below.sum() >= 4 or threshold == 0 else margins <= threshold


def _padded(mixture: Mixture, width: int) -> Mixture:
    """For at least `width` inputs, since a finer level may have more."""
    return mixture._replace(
        basis=np.pad(mixture.basis, ((0, max(width - len(mixture.basis), 0)), (0, 0)))
    )


def _stages(model: Model, index: Index, mixture: Mixture) -> Iterator[tuple[Mixture, Pool | None]]:
    """Each new proposal, with its samples if it is fitted to the failures themselves. That is
    done again from all failures so far, until a stage shows that it is efficient."""
    mixture, stages = _padded(mixture, model.width(index)), list[Stage]()
    count = min(_STAGE + _PER_INPUT * len(mixture.basis), _MOST_STAGE)
    count = int(np.clip(model.affordable(index) / _USUAL_STAGES, _LEAST_STAGE, count))
    rarest, stalls, anchors, refined, is_narrow = 0.0, 0, None, 0, False
    for _ in range(_MOST_STAGES):
        z = adaptation.draw(mixture, count, model.generator)
        stages = stages[1 - _POOLED - refined :]
        stages.append(Stage(mixture, z, model(index, z, model.seed())[:, 0]))
        z, margins, log_weights = pool = Pool(*adaptation.pooled(stages))
        elite = _elite(margins, log_weights, wanted := _ELITE * count)
        log_chance = log_mean(np.where(elite, log_weights, -np.inf))
        is_last = (
            bool(margins[elite].max() < 0) and effective_samples(log_weights[elite]) > wanted / 2
        )
        if refined:
            newest = mixture.log_weight(np, stages[-1].z)[stages[-1].scores < 0]
            if not is_last or effective_samples(newest) >= _EFFICIENT * count:
                return
        if is_last and log_chance > np.log(_COMMON):
            yield Mixture.standard(), pool
            return
        stalls = 0 if log_chance < rarest - 0.5 else stalls + 1
        # Wide components find more regions, but too few of their samples fall into a narrow one.
        is_narrow = is_narrow or elite.sum() > _UNEVEN * wanted
        rarest = min(rarest, log_chance)
        weights = adaptation.tempered(log_weights[elite], wanted / 2)
        if anchors is None:
            anchors = design_points.search(model, index, z[elite])
        basis = _directions(stages[-1], z[elite], weights, anchors)
        fitted = adaptation.fit(
            z[elite] @ basis,
            weights,
            _LEAST_VARIANCE if is_last or is_narrow else 1,
            _MOST_COMPONENTS,
            model.generator,
        )
        mixture = _defended(basis, fitted, anchors, 0 if is_last else 1 + 2 * stalls)
        yield mixture, pool if is_last else None
        refined += is_last
        if is_last and (refined > _MOST_REFINED or model.affordable(index) < _USUAL_STAGES * count):
            return
        if not is_last and (stalls == _MOST_STALLS or log_chance < _RAREST):
            return


def _agree(model: Model, mixture: Mixture, index: Index, finer: Index) -> bool:
    """Whether the same proposal finds about the same probability on both levels."""
    mixture = _padded(mixture, model.width(finer))
    z, seed = adaptation.draw(mixture, _CHECKED, model.generator), model.seed()
    weights = adaptation.normalised(mixture.log_weight(np, z))
    coarse, fine = (model(own, z, seed)[:, 0] < 0 for own in (index, finer))
    return bool(weights @ (coarse | fine) <= _AGREEMENT * weights @ (coarse & fine))


def fit(model: Model, indices: list[Index]) -> tuple[Fit, Pool | None]:
    """On the first of the `indices` with which the next agrees, and its samples there."""
    mixture, barren, pool, index = Mixture.standard(), 0, None, indices[0]
    remedy = "Check that the margin can be negative, and that it falls steadily towards a failure."
    try:
        for index, finer in zip(indices, [*indices[1:], None], strict=True):
            pool, start = None, mixture
            for mixture, pool in _stages(model, index, start):  # noqa: B007
                pass
            barren += pool is None
            if finer is None or barren > _MOST_BARREN:
                break
            if pool and _agree(model, mixture, index, finer):
                break
            mixture = mixture if pool else start
    except Spent:
        remedy = Spent.remedy
    if pool:
        return Fit(mixture, index), pool
    text = (
        f"rare_event found too few failures to fit a proposal, so it may miss the event. {remedy}"
    )
    return Fit(mixture, indices[0], trouble=Message(text, "poor_proposal")), None
