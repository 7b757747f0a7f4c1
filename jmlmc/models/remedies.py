"""What the user of each kind of sampler can do about a warning or a failed sample.

A remedy names only what that user controls, and leaves the quantity's mean as it was, or else says
that it does not. `tests/advice/` follows them.
"""

from typing import NamedTuple

# A width that shrinks with the level would put its bias inside the error bar, but the variance of
# the differences then grows with the level, and a run takes minutes for two digits.
_SIGMOID = (
    "Replace a step x > c by jax.nn.sigmoid((x - c) / w), or for a second derivative a kink"
    " max(x, 0) by w * jax.nn.softplus(x / w). The width w adds a bias that the error does not"
    " include, so halve it until the value no longer moves."
)
_ARITHMETIC = "Look for a square root or logarithm of a negative number, or a division by zero."
_PREFIX = "A coarser level gets a prefix of y, so let each entry of y mean the same on every level"
_BY_CHANCE = (
    "The library couples these levels, so this is chance or a heavy tail. Run again with another"
    " key and more samples."
)


class Remedies(NamedTuple):
    """Sentences that end a warning of the code with the same name, or the error of a `failed`
    sample. The defaults suit a function of a key."""

    uncoupled: str = (
        "Let a key mean the same outcome on every level: draw paths with jmlmc.brownian(key,"
        " level), keep the level out of the key, or wrap the sampler in jmlmc.coupled."
    )
    not_telescoping: str = _BY_CHANCE
    no_variation: str = "check that the sampler draws from its key"
    gradient_jump: str = (
        "If you can, write a step as its probability given all but one of the random numbers."
        f" Otherwise: {_SIGMOID} If the parameter sets the law of a discrete draw, such as a"
        " Poisson count, draw at a fixed value and multiply the quantity by the ratio of the"
        " probabilities."
    )
    infinite_variance: str = ""
    failed: str = _ARITHMETIC
    failed_on_a_level: str = (
        "If the model steps in time, it may have overflowed: raise min_level if only coarse levels"
        " fail, and otherwise shorten its time step."
    )


COUPLED = Remedies(
    uncoupled="Compute fine and coarse from the same random numbers: for a path, let each coarse"
    " increment be the sum of the fine ones in its step.",
    not_telescoping="Compute the coarse value just as the level below computes its fine one.",
)

NESTED = Remedies(
    uncoupled="The library gives them the same samples, so the inner mean is still far too noisy"
    " for f. Raise min_level, or lower the variance of inner.",
    no_variation="check that outer and inner draw from their keys",
    gradient_jump=_SIGMOID,
    failed_on_a_level="If f is not defined at a mean of few inner samples, raise min_level.",
)

RECORDED = Remedies(
    uncoupled="Compute each run's fine and coarse values from the same random numbers.",
    not_telescoping="Check that each run's coarse value is computed as the level below computes its"
    " fine one, and that the columns are not swapped.",
    no_variation="check that each run has random numbers of its own",
)

FROM_INPUTS = Remedies(
    uncoupled=f"{_PREFIX}: build a path from a series or a Brownian bridge, with the coarsest scale"
    " first, and not from one entry per time step.",
    no_variation="check that the model reads its inputs y",
)

FROM_SEED = Remedies(
    uncoupled="Let a seed mean the same outcome on every level: draw only from"
    " numpy.random.default_rng(seed), keep the level out of the seed, and build a path from a"
    " series or a Brownian bridge, with the coarsest scale first.",
    no_variation="check that the function draws from its seed",
)

ON_MESHES = Remedies(
    uncoupled="The library gives them the same random numbers, so these meshes are probably too"
    " coarse for the data or the quantity. Raise min_level.",
    no_variation="check that the data use their random y, and that quantity reads u",
    gradient_jump=_SIGMOID,
)


def of_sde(
    scheme: str, smooth: bool, tracks: bool, bridges: list[bool], has_events: bool, is_thinned: bool
) -> Remedies:
    """For an `sde` with these options. `bridges` holds `bridge` of each of its barriers. Its events
    are jumps and exits."""
    not_telescoping = _BY_CHANCE
    if smooth:
        not_telescoping = (
            "With smooth=True, quantity must be linear in x.above(), x.excess() and x.mean()."
            " Write x.mean(of=f) for f(x.mean()), or set smooth=False."
        )
        jump = (
            "Write x.above(c) and x.excess(c) in place of any comparison with x.mean(). For a jump"
            f" in drift or diffusion: {_SIGMOID}"
        )
    elif not all(bridges):
        jump = f"Give each Barrier bridge=True, which has no jump. For any other jump: {_SIGMOID}"
    elif tracks:
        jump = _SIGMOID
    else:
        jump = (
            "Pass smooth=True to sde, and write x.above(c) for x > c. A second derivative needs the"
            " same of a kink: x.excess(c) for max(x - c, 0)."
        )
    if has_events:
        jump = (
            f"The parameters must decide neither whether a path exits nor whether it jumps. {jump}"
        )
    if any(bridges):
        not_telescoping = (
            "A Barrier's value is a probability, so quantity must be linear in it. Multiply by it,"
            " or give the Barrier bridge=False."
        )
    return Remedies(
        uncoupled="The library drives them with the same noise, so their paths drift apart at this"
        " time step. Raise steps or min_level. The paths of a square root that reaches 0 drift"
        " apart on every level, and nothing mends that.",
        not_telescoping=not_telescoping,
        no_variation="check that diffusion is not zero, and that quantity reads the path",
        gradient_jump=jump,
        infinite_variance='For a quantity without jumps, scheme="milstein" raises beta.'
        * (scheme == "euler"),
        failed="The rate of the jumps may have exceeded its bound: raise bound, or cap the rate. "
        * is_thinned
        + 'The implicit step may have no solution: raise steps, or use scheme="tamed". '
        * (scheme == "implicit")
        + f"{_ARITHMETIC} A diffusion such as sqrt(x) needs truncating with"
        " jnp.maximum(x, 0), since a step can take x below 0.",
        failed_on_a_level="If the path has overflowed, its time step is too long: raise steps."
        + ' For a drift that grows faster than linearly, use scheme="tamed", and for a stiff one'
        ' scheme="implicit".' * (scheme in ("euler", "milstein")),
    )
