"""An outside model that imports JAX only when it is called, from a helper."""

import solvers


def _sine(x):
    import jax.numpy as jnp

    return float(jnp.sin(x))


def shifted(seed):
    return solvers.SHIFT + _sine(seed % 7)
