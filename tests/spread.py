"""The same runs on any devices and processes."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import keep_to
from jmlmc.execution.devices import Devices
from jmlmc.execution.jobs import Summing
from jmlmc.execution.tiers import Tier
from models import CALL, doubling, geometric_of, quietly

DECLARED = jmlmc.from_inputs(geometric_of, jmlmc.Normal(n=2))


def rooted(key, shift):
    return jnp.sqrt(jmlmc.normal(key) + shift)


def figures(result):
    numbers = [result.value, result.error, *(row.variance for row in result.levels)]
    return {"samples": list(result.plan.samples), "numbers": np.hstack(numbers).tolist()}


def results():
    """One of each kind of program: fused, with replicates, and corners apart with a statistic."""
    with pytest.raises(jmlmc.SampleError) as caught:
        jmlmc.mc(rooted, samples=10**6, args=(4.0,))
    deviation = jmlmc.StandardDeviation()
    runs = {
        "sde": jmlmc.mlmc(CALL.sampler, tol=0.05),
        "points": jmlmc.qmc(DECLARED, level=0, samples=10_001, args=(jnp.array(3.0),)),
        "apart": jmlmc.mimc(
            DECLARED, axes=2, samples=5000, finest=(0, 1), statistic=deviation, cost=doubling
        ),
        "padded": jmlmc.mc(rooted, samples=2, args=(4.0,)),
    }
    return {"failed": caught.value.sample, **{name: figures(r) for name, r in runs.items()}}


def collocated():
    smooth = jmlmc.from_inputs(lambda y: jnp.exp(y.mean()), jmlmc.Normal(n=3))
    result = jmlmc.misc(smooth, tol=1e-4, batch_size=4)
    return {"samples": [result.solves], "numbers": [result.value]}


def counting():
    """From now on, count the samples that each device of this process draws."""
    drawn, sums = [0] * jax.local_device_count(), Summing._sums

    def counted(job, samples, scales):
        found = sums(job, samples, scales)
        for k, share in enumerate(found):
            drawn[k] += len(share)
        return found

    Summing._sums = counted
    return drawn


def on_devices(count):
    jax.config.update("jax_platforms", "cpu")  # only a CPU can pose as several devices
    jax.config.update("jax_num_cpu_devices", count)
    keep_to(Tier.OPTIMISED)
    drawn, spread, solved_on = counting(), Devices.spread, []
    found = {"results": results(), "drawn": drawn}
    Devices.spread = lambda self, *given: solved_on.append(self.count) or spread(self, *given)
    return {**found, "collocated": collocated(), "solved on": solved_on}


def as_process(rank, port, folder):
    from jaxlib import _jax

    jax.config.update("jax_platforms", "cpu")  # two processes of a group cannot share one GPU
    # Gloo would listen at the address of the host's name, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    drawn = counting()
    found = {"results": results(), "drawn": list(drawn)}

    # The second process has another clock and another disk.
    path = os.path.join(folder, f"run{rank}")
    hurried = quietly(jmlmc.mlmc, CALL.sampler, tol=1e-4, max_seconds=(0.3, 1e3)[rank])
    found["hurried"] = {**figures(hurried), "warnings": hurried.warnings}
    jmlmc.mlmc(CALL.sampler, tol=0.2, checkpoint=path)
    found["resumed"] = figures(jmlmc.mlmc(CALL.sampler, tol=0.1, checkpoint=path))
    found["wrote"] = os.path.exists(path)
    with pytest.raises(ValueError, match="another key"):
        jmlmc.mlmc(CALL.sampler, tol=0.1, checkpoint=path, key=1)
    with pytest.raises(ValueError, match="processes differ in their key"):
        jmlmc.mlmc(CALL.sampler, tol=0.1, key=rank)
    return found
