"""One filter for each parameter particle, over data that may have come in several chunks."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.sharding import Mesh, PartitionSpec

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.origin import Arguments
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.resuming.ending import final_counters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import for_mesh

_BATCH = 2**14  # So many state particles move at once. More would leave the cache.
_SIZE_OF_EXACT = 16  # An exact filter takes about the memory of so many particles.
_FORESIGHT = 8  # Filters run ahead by this fraction of the steps so far, so that calls are few.


@dataclass(frozen=True)
class Chunk:
    """The rows of one call of `run` or `resume`. A pickle keeps the arguments, to read the model again."""

    arguments: Arguments
    model: StateSpace | None  # It has no values for the parameters, and is None after unpickling.

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self.arguments, "model": None}


class FilterStates(NamedTuple):
    """All filters, as they stand in some chunk. Leaves are (N, ...)."""

    entry: Any  # The leaves of the carry that depend on no state, as the chunk begins.
    counters: Any  # The same leaves as it ends.
    inner: Any  # The algorithm's own state, from its `begin` and `advance`.


class Filters:
    """Runs an algorithm for N sets of parameters. Steps are counted through all the `models`."""

    def __init__(
        self, algorithm: Algorithm, models: list[StateSpace], mesh: Mesh | None, rng: np.random.Generator
    ) -> None:
        self.models = models
        self.mesh = mesh
        self.rng = rng
        self.algorithms = [algorithm.prepared(model.outline) for model in models]
        self.offsets = np.cumsum([0, *(model.program.num_steps for model in models)])
        self.batch = max(_BATCH // (algorithm.size or _SIZE_OF_EXACT), 1)

    def horizon(self, time: int) -> int:
        """Return where to stop a run that must include step `time`."""
        chunk = np.searchsorted(self.offsets, time, "right") - 1
        end = int(self.offsets[chunk + 1])
        if not self.algorithms[chunk].capabilities.can_pause:
            return end
        return min(end, time + 1 + time // _FORESIGHT)

    def run(
        self, params: Sites, size: int, states: Any, first: int, until: int
    ) -> tuple[FilterStates, np.ndarray]:
        """Return the filters after the steps `range(first, until)`, and their log-likelihoods (N, H)."""
        columns = []
        for model, algorithm, offset, end in zip(
            self.models, self.algorithms, self.offsets, self.offsets[1:], strict=False
        ):
            if end <= first or offset >= until:
                continue
            span = np.array([max(first - offset, 0), min(until, end) - offset], np.int32)
            options = algorithm, self.batch, self.mesh
            seeds = self.rng.integers(2**32, size=(2, size, 2), dtype=np.uint32)
            opening = 0.0
            with for_mesh(self.mesh):
                if span[0] == 0:
                    states, opening = _begin(*options, model, seeds[0], params, states)
                states, terms = _advance(*options, model, seeds[1], params, states, span)
            columns.append((opening, terms, slice(*span)))
        # The terms are fetched only now, so that no chunk waits for the one before.
        found = []
        for opening, terms, rows in columns:
            own = np.asarray(terms)[:, rows].astype(float)
            own[:, 0] += np.asarray(opening)
            found.append(own)
        increments = np.hstack(found)
        if np.isnan(increments).any():
            raise ModelError(
                "The filter gave NaN for some parameters, so it could not treat the model there. For RBMCDA, "
                "raise max_targets. Otherwise the filter's own `run` names the cause."
            )
        return states, increments


def _each(function: Callable[..., Any], batch: int, mesh: Mesh | None, seeds: Array, *others: Any) -> Any:
    """Map `function(key, *rows)` over all particles, in batches, each device taking its share."""

    def one(inputs: tuple[Any, ...]) -> Any:
        seed, *rows = inputs
        return function(random.wrap_key_data(seed, impl="threefry2x32"), *rows)

    def on_device(inputs: tuple[Any, ...]) -> Any:
        size = len(inputs[0])
        if jax.default_backend() != "cpu" or size <= batch:
            return jax.vmap(one)(inputs)
        # The last particle is repeated to fill the last batch, because another size would be compiled too.
        num_batches = math.ceil(size / batch)
        width = math.ceil(size / num_batches)
        index = jnp.minimum(jnp.arange(num_batches * width), size - 1)
        padded = jax.tree.map(lambda leaf: leaf[index], inputs)
        found = lax.map(one, padded, batch_size=width if width > 1 else None)
        return jax.tree.map(lambda leaf: leaf[:size], found)

    if mesh is None:
        return on_device((seeds, *others))
    spec = PartitionSpec(*mesh.axis_names)
    on_all_devices = jax.shard_map(on_device, mesh=mesh, in_specs=(spec,), out_specs=spec, check_vma=False)
    return on_all_devices((seeds, *others))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _begin(
    algorithm: Algorithm,
    batch: int,
    mesh: Mesh | None,
    model: StateSpace,
    seeds: Array,
    params: Sites,
    earlier: FilterStates | None,
) -> tuple[FilterStates, Array]:
    """Start each filter on a chunk, from any `earlier` state. Return the states and log-weights (N,)."""

    def one(key: Array, params: Sites, earlier: FilterStates | None) -> tuple[FilterStates, Array]:
        fixed = replace(model.given(params), entry=earlier.counters if earlier else {})
        inner, log_weight = algorithm.begin(fixed, key, earlier.inner if earlier else None)
        return FilterStates(fixed.entry, final_counters(fixed), inner), log_weight

    return _each(one, batch, mesh, seeds, params, earlier)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(
    algorithm: Algorithm,
    batch: int,
    mesh: Mesh | None,
    model: StateSpace,
    seeds: Array,
    params: Sites,
    states: FilterStates,
    span: Array,
) -> tuple[FilterStates, Array]:
    """Advance each filter over the rows `range(*span)` of a chunk. Return the states and the terms."""

    def one(key: Array, params: Sites, state: FilterStates) -> tuple[FilterStates, Array]:
        fixed = replace(model.given(params), entry=state.entry)
        inner, terms = algorithm.advance(fixed, key, state.inner, span)
        return state._replace(inner=inner), terms

    return _each(one, batch, mesh, seeds, params, states)
