"""Colab's cards as XLA's CUDA compiler knows them, and the library's belief that it runs on one."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax.experimental import topologies

from jmlmc.execution import workers

POOL_SHARE = 0.75
"""What JAX claims of a card by default."""

_EVERY_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}


class Card(NamedTuple):
    """The fields after `capability` are named as in XLA's GpuDeviceInfoProto."""

    name: str
    capability: tuple[int, int]
    core_count: int
    clock_rate_ghz: float
    device_memory_size: int
    memory_bandwidth: int
    l2_cache_size: int
    shared_memory_per_core: int
    shared_memory_per_block_optin: int
    threads_per_core_limit: int

    @property
    def pool(self) -> int:
        return int(POOL_SHARE * self.device_memory_size)

    def _target(self) -> str:
        own = dict(list(self._asdict().items())[2:])
        fields = " ".join(f"{name}: {value}" for name, value in (_EVERY_CARD | own).items())
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        return (
            f'gpu_device_info {{ {fields} {capability} }} platform_name: "CUDA"'
            " dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }"
            f' device_description_str: "{self.name}"'
        )

    def lowered(self, program: Any, examples: Any) -> Any:
        """`program` for this card, with arguments like `examples`."""
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=self._target(), topology="1x1x1"
        )
        sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), examples
        )
        return jax.jit(program).lower(*shapes)

    @contextmanager
    def posing(self) -> Iterator[None]:
        """The library sizes and traces its programs for this card."""
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": self.pool})
        with patch.object(workers, "devices", lambda: [device]):
            yield


T4 = Card("T4", (7, 5), 40, 1.59, 15828320256, 320064000000, 2**22, 65536, 65536, 1024)
A100 = Card("A100", (8, 0), 108, 1.41, 42298834944, 1555200000000, 40 * 2**20, 167936, 166912, 2048)
CARDS = T4, A100
