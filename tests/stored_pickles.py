"""The objects that jmlmc 0.1.0 pickled into `storage/release_0_1/objects.pickle`.

This module wrote the file, when it was run with the package of commit 0e254da on the path:

    python tests/stored_pickles.py
"""

import pickle
from functools import partial

import jax.numpy as jnp
import numpy as np
import optax

import jmlmc
import stored_pickles as this  # so that its functions are not pickled as those of __main__
from models import quietly
from stored_runs import DECLARED, FIELD, FOLDER, MESHES, PRICED, ROD, SMOOTH, of_key, of_seed, pair

PATH = FOLDER / "objects.pickle"


def slope(t, s):
    return s / 5


def last(s, tracked):
    return s + tracked


def with_control(key, level):
    z = jmlmc.normal(key, 2)
    return jnp.exp(z[0] / 2), z[0]


def bowl(key, level, x):
    return (x - of_key(key, level)) ** 2


def of_inputs(y, level):
    return y.sum()


def samplers():
    return {
        "from_inputs": DECLARED,
        "coupled": jmlmc.coupled(pair),
        "sde": jmlmc.sde(this.slope, this.slope, 1.0, 1.0, this.last, track=jmlmc.Maximum()),
        "elliptic": ROD,
        "external": jmlmc.external(of_seed),
        "antithetic": jmlmc.antithetic(SMOOTH),
        "importance_sampling": jmlmc.importance_sampling(DECLARED, shift=np.ones(2)),
        "control_variates": jmlmc.control_variates(this.with_control, 0.0),
        "grad": jmlmc.grad(of_key),
        "field": jmlmc.from_inputs(this.of_inputs, FIELD.inputs),
        "joint": jmlmc.from_inputs(this.of_inputs, jmlmc.Joint(jmlmc.LogNormal(), jmlmc.Uniform())),
    }


def value_of(name, sampler):
    args = (2.0,) if name == "grad" else ()
    return quietly(jmlmc.mc, sampler, level=0, samples=64, args=args, **PRICED).value


CALLS = {
    "mlmc": partial(jmlmc.mlmc, of_key, tol=0.1, **PRICED),
    "mlqmc": partial(jmlmc.mlqmc, DECLARED, tol=0.1, statistic=jmlmc.CVaR(0.5), **PRICED),
    "misc": partial(jmlmc.misc, SMOOTH, tol=0.1, **PRICED),
}


def objects():
    return {
        "names": {name: getattr(jmlmc, name) for name in jmlmc.__all__ if name != "problems"},
        "results": {name: call() for name, call in CALLS.items()},
        "diagnosis": quietly(jmlmc.diagnose, of_key, samples=100, max_level=2),
        "cut short": quietly(CALLS["mlmc"], max_work=50),
        "optimum": quietly(jmlmc.minimise, this.bowl, 0.0, optax.sgd(0.4), tol=0.5, finest=0),
        "unbiased": quietly(jmlmc.unbiased, of_key, tol=0.3, max_level=4, **PRICED),
        "statistics": (jmlmc.MeanPlusStd(2.0), jmlmc.CDF([1.0]), jmlmc.Quantile(0.5)),
        "rules": (jmlmc.Lattice([1, 5], 16), jmlmc.Halton([2, 3])),
        "field": jmlmc.CirculantEmbedding(jmlmc.Exponential(length=0.5), dim=1),
        "mesh": MESHES[0],
        "samplers": {name: (each, value_of(name, each)) for name, each in samplers().items()},
    }


if __name__ == "__main__":
    if jmlmc.__version__ != "0.1.0":
        raise SystemExit(f"This file must come from jmlmc 0.1.0, not {jmlmc.__version__}.")
    PATH.write_bytes(pickle.dumps(objects()))
