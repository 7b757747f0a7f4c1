"""The steps of any optax optimiser, with whatever it asks for beside the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jmlmc._arguments import Split, flat

Model = Callable[[Any, Any, Any, Any], Callable[[Any], Any]]
"""(x, value, gradient, args) -> a cheap pure function with that value and gradient at x."""

_MOST_FORESEEN = 2000


class Stepper:
    """Keeps the state of `optimiser`. A lookahead optimiser's slow parameters are part of that, and
    its fast ones are the design."""

    def __init__(self, optimiser: Any, model: Model, args: Split) -> None:
        import optax

        self._optimiser, self._model = optax.with_extra_args_support(optimiser), model
        self._args, self._update = args, jax.jit(self._traced)
        self._state: Any = None
        self._slow: Any = None

    def _start(self, x: Any) -> None:
        import optax

        x = jax.tree.map(jnp.asarray, x)
        pair = optax.LookaheadParams(x, x)
        looks_ahead = isinstance(jax.eval_shape(self._optimiser.init, pair), optax.LookaheadState)
        self._state = self._optimiser.init(pair if looks_ahead else x)
        self._slow = x if looks_ahead else None

    def _traced(self, x: Any, slow: Any, state: Any, value: Any, gradient: Any, args: Split) -> Any:
        import optax

        model = self._model(x, value, gradient, args.tree)
        extras = {"value": value, "grad": gradient, "value_fn": model}
        # A line search refuses keywords that it does not know, so these go only on request.
        on_request = {"obj_fn": model, "grad_fn": lambda y, _: jax.grad(model)(y)}
        given = x if slow is None else optax.LookaheadParams(x, slow)
        while True:
            try:
                change, state = self._optimiser.update(gradient, state, given, **extras)
                break
            except (TypeError, ValueError) as error:
                if missed := [name for name in on_request if name in str(error)]:
                    extras[missed[0]] = on_request.pop(missed[0])
                elif spare := [n for n in extras if f"keyword argument '{n}'" in str(error)]:
                    del extras[spare[0]]
                else:
                    error.add_note(
                        "Raised by optimiser, which gets the gradient, the parameters, value, grad"
                        " and value_fn, and obj_fn or grad_fn if it asks for them."
                    )
                    raise
        if slow is None:
            return change, None, state
        return change.fast, optax.apply_updates(slow, change.slow), state

    def step(self, x: Any, value: float, gradient: Any) -> Any:
        """The change of `x`."""
        if self._state is None:  # only now, so that a wrong argument compiles nothing
            self._start(x)
        given = x, self._slow, self._state, value, gradient, self._args
        change, self._slow, self._state = self._update(*given)
        return change

    def would_move(self, x: Any, value: float, gradient: Any, steps: int) -> bool:
        """Whether any of the next `steps` would change `x`, if the gradient stayed as it is."""
        slow, state = self._slow, self._state
        for _ in range(min(steps, _MOST_FORESEEN)):
            change, slow, state = self._update(x, slow, state, value, gradient, self._args)
            if flat(change).any():
                return True
        return False
