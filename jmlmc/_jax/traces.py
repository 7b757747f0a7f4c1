"""A traced function, and what is read from it once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jmlmc._jax import jaxprs, workarounds
from jmlmc._jax.fingerprints import Fingerprint


class Trace:
    """`f` on arguments like `examples`.

    Attributes:
        closed: The program to run, with any custom derivatives.
        expanded: The same for passes that only read it, and `jaxpr` is its open form.
        outputs: The shapes of what `f` returns.
    """

    def __init__(self, f: Callable[..., Any], *examples: Any) -> None:
        # JAX would answer from its own cache for a function that it has met, so `f` is wrapped.
        closed, self.outputs = jax.make_jaxpr(lambda *x: f(*x), return_shape=True)(*examples)
        self.closed = workarounds.with_own_constants(closed)
        self.expanded = jaxprs.expanded(self.closed)
        self.jaxpr = self.expanded.jaxpr

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.expanded)

    @cached_property
    def equations(self) -> int:
        return sum(1 for _ in jaxprs.equations(self.jaxpr))

    @cached_property
    def scope_names(self) -> str:
        """The names of all its `jax.named_scope`s, as one text."""
        stacks = {each.source_info.name_stack for each in jaxprs.equations(self.jaxpr)}
        return " ".join(map(str, stacks))

    def __call__(self, *arguments: Any) -> list[Array]:
        """The leaves of what `f` returns."""
        return jaxpr_as_fun(self.closed)(*jax.tree.leaves(arguments))
