"""One program on all devices of this process, each with a range of samples of its own.

The devices exchange nothing. Each returns its sums, and the host merges them in float64.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmlmc.execution import workers

_AXIS = "jmlmc_devices"


class Devices:
    """A program's first two arguments belong to one device: any arrays, and a count of samples.

    They and its results are laid end to end along the first axis. With one device nothing changes.
    """

    def __init__(self, most: int | None = None) -> None:
        found = workers.devices()[:most]
        self.count = len(found)
        self._mesh = Mesh(np.array(found), (_AXIS,)) if self.count > 1 else None

    def counts(self, shares: Sequence[range]) -> np.ndarray:
        counts = np.array([len(share) for share in shares], np.int32)
        return counts[0] if self._mesh is None else counts

    def copied(self, arrays: list[jax.Array]) -> list[jax.Array]:
        """`arrays` on every device, moved once and not in each call."""
        if self._mesh is None:
            return arrays
        return jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec()))

    def spread(
        self, program: Callable[..., Any], examples: Sequence[Any]
    ) -> tuple[Callable[..., Any], Sequence[Any]]:
        """`program` for all devices, and examples of its arguments from those for one device."""
        if (mesh := self._mesh) is None:
            return program, examples
        own, shared = PartitionSpec(_AXIS), PartitionSpec()
        specs = (own, own, *[shared] * (len(examples) - 2))

        def example(spec: PartitionSpec, tree: Any) -> Any:
            def leaf(x: Any) -> jax.ShapeDtypeStruct:
                first, *rest = x.shape or (1,)
                shape = (self.count * first, *rest) if spec is own else x.shape
                return jax.ShapeDtypeStruct(shape, x.dtype, sharding=NamedSharding(mesh, spec))

            return jax.tree.map(leaf, tree)

        def on_one(arrays: Any, count: jax.Array, *rest: Any) -> Any:
            return program(arrays, count[0], *rest)

        on_all = jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=own, check_vma=False)
        return on_all, list(map(example, specs, examples))
