"""The options with which XLA compiles the library's programs, and the settings that they obey."""

import re
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

CPU_OPTIONS: dict[str, Any] = {
    # A fifth to a half faster on processors with AVX-512, and without effect on others.
    "xla_cpu_prefer_vector_width": 512,
    # Splitting a cache-sized kernel over threads costs as much as it saves, and takes the cores
    # from the other workers.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # An FFT that waits for its parts holds a thread of XLA's pool. Several can hold them all.
    "xla_cpu_multi_thread_eigen": False,
    # These library fusions get some large sums wrong: see `workarounds.total`.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These about halve the time to compile, and can double the time to run.
FAST_OPTIONS = CPU_OPTIONS | {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):  # later versions would refuse it, at the price of a second try
    FAST_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# A mesh's gathers run 1.3 to 2.5 times as fast so, for up to half a second more of compiling.
GATHERING_OPTIONS = FAST_OPTIONS | {"xla_backend_optimization_level": 3}
# This takes a quarter of the time to compile again, and several times as long to run.
QUICK_OPTIONS = FAST_OPTIONS | {"xla_backend_optimization_level": 0}

# The wordings in XLA's CUDA plugin, which passes on those of cuFFT, cuBLAS, cuSolver and cuDNN. Of
# an FFT's plan it says only that it could not be made, even if that was for want of a work area.
_OUT_OF_MEMORY = re.compile(
    r"resource.exhausted|out.of.memory|(not enough|insufficient) memory|exceeds the memory limit"
    r"|(failed to|unable to|could not) allocate|(?<!register )(?<!de)alloc(ation)?.failed"
    r"|failed to (create|make|initialize) .*cufft.* plan",
    re.IGNORECASE,
)

# Any other setting either shows in the jaxpr, or does not change the compiled program.
_SETTINGS = "enable_x64", "default_device", "default_matmul_precision", "threefry_partitionable"


def setting(name: str) -> Any:
    """The value of `jax_<name>` in this thread."""
    return getattr(jax.config, f"jax_{name}")


def settings() -> Hashable:
    """What must be equal for one jaxpr to give the same compiled program."""
    return *map(setting, _SETTINGS), jax.config.values.get("jax_disable_most_optimizations")


def with_settings(task: Callable[..., T]) -> Callable[..., T]:
    """`task` for later or for another thread, with the present precision and device."""
    x64, device = setting("enable_x64"), setting("default_device")

    def run(*given: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return task(*given)

    return run


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those `options` that this version of XLA knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compiled(lowered, known)


def is_out_of_memory(error: BaseException | None) -> bool:
    """jaxlib raises some of XLA's errors as a `ValueError`, and those of a library as a
    `RuntimeError`."""
    is_said = isinstance(error, RuntimeError | ValueError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(is_said)
