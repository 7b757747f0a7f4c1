"""Whether a program is traced for a CPU or for an accelerator. Both forms give the same values.

`lax.platform_dependent` would trace both forms of every loop, and change the counted operations.
"""

from typing import TypeVar

import jax

T = TypeVar("T")

for_accelerator = jax.make_user_context(False)
"""Trace under `with for_accelerator(True)` for a device whose host launches each kernel. There, a
`cond` and each trip of a loop with a traced length make the host wait for the device."""


def stored_on_cpu(values: T) -> T:
    """A CPU's compiler would compute `values` again for each reader. A GPU's weighs that itself."""
    return values if for_accelerator.value else jax.lax.optimization_barrier(values)
