"""`Moves`: what one iteration of a kernel does, as a value that is the key of its compiled code."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace


class Moves(ABC):
    """Base class of frozen dataclasses that are pytrees. They hold options, and neither a model nor data.

    States have `i`, `num_warmup`, `monitor`, and every latent site in `z`.
    """

    @abstractmethod
    def step(self, model: StateSpace, algorithm: Algorithm, state: Any, is_warming_up: Array) -> Any:
        """Make one iteration of one chain."""

    def iterate(self, model: StateSpace, algorithm: Algorithm, state: Any, others: Sites) -> Any:
        """Make one iteration of one chain, or of a batch. `others` are the sites of `Gibbs`' other blocks."""
        # Outside `vmap`, so that work for warm-up alone is really skipped afterwards.
        is_warming_up = (state.i < state.num_warmup).any()

        def step(one: Any) -> Any:
            one = self.step(model, algorithm, one, is_warming_up)
            return diagnostics.keep_draw(one, one.z | others)

        return jax.vmap(step)(state) if state.i.ndim else step(state)

    # A loop that Python drives can do part of the work outside its own program.

    def is_outdated(self, model: StateSpace, state: Any) -> bool:
        """Tell whether a state was made for other data, in a way that would keep its chain from moving."""
        return False

    def supplier(
        self, model: StateSpace, algorithm: Algorithm, state: Any, most: int
    ) -> Callable[[Any, int], Self]:
        """Return the function that gives the moves for a state and a number of iterations up to `most`."""
        return lambda state, count: self

    def can_step(self, state: Any) -> Array | bool:
        """Tell whether what was supplied is enough for another iteration."""
        return True
