"""The loop of NumPyro's `MCMC`, as it runs our kernels.

The stock loop takes the data as constants, and without a progress bar it is compiled anew for every chain and
every run. Nor does it ever show a kernel its state, so a failed chain could be told only by a call to the
host from inside the loop. An `MCMC` that is given one of our kernels therefore becomes a `Driver`. Its loop
takes the model and the data as arguments, and returns to Python a few times a second.

Everything else is NumPyro's, and so is the loop for chains whose state is traced, as under `pmap`. This
module extends `MCMC` by its private attributes.
"""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpyro.infer import MCMC
from numpyro.util import nested_attrgetter
from tqdm.auto import tqdm

from numpyro_smc._private import is_being_traced
from numpyro_smc.compiling import compiled
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.mcmc.loop import watching
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.identity import is_key
from numpyro_smc.particles.trees import num_bytes, with_row, zeros_for

# A turn is one call of the compiled loop. How the iterations are divided into turns changes no draw.
_TURN_SECONDS = 0.25
_MAX_ROWS = 256  # iterations in a turn, which is enough to make the cost of the call small
_TURN_BYTES = 8e6  # of their samples
_GROWTH = 4  # of the number of iterations, from one turn to the next


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Collector:
    """Takes from a state what `MCMC` keeps of it. The first field is the sample."""

    postprocess: Partial
    fields: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    removed: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @jax.jit  # so that it is traced once
    def __call__(self, state: Any) -> dict[str, Any]:
        row = {name: nested_attrgetter(name)(state) for name in self.fields}
        sample = row[self.fields[0]]
        sample = (
            jax.vmap(self.postprocess, axis_size=len(state.i))(sample)
            if state.i.ndim
            else self.postprocess(sample)
        )
        if self.removed:
            sample = dict(sample)
            for name in self.removed:
                del sample[name]
        return row | {self.fields[0]: sample}


@compiled("size")
def _turn(
    model: StateSpace,
    algorithm: Algorithm,
    moves: Moves,
    collect: _Collector,
    size: int,
    state: Any,
    count: Array,
) -> tuple[Array, Any, dict[str, Any]]:
    """Make up to `count` iterations. Return how many, the last state, and their rows among `size`."""

    def is_going(loop: tuple[Array, Any, Any]) -> Array:
        done, state, _ = loop
        return (done < count) & moves.can_step(state)

    def iterate(loop: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        done, state, rows = loop
        state = moves.iterate(model, algorithm, state, {})
        return done + 1, state, with_row(rows, done, collect(state))

    return lax.while_loop(
        is_going, iterate, (jnp.int32(0), state, zeros_for(jax.eval_shape(collect, state), size))
    )


class Driver(MCMC):
    """An `MCMC` whose sampler is a `ParticleKernel`."""

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> None:
        super().run(rng_key, *args, **kwargs)
        model = self.sampler._model_of(self._args, self._kwargs)
        stalls = self._states.get("num_stalled")
        watching.check_run(model, self.last_state, stalls, self.sampler._remedies)

    run.__doc__ = MCMC.run.__doc__

    def _single_chain_mcmc(
        self,
        init: Any,
        args: Any,
        kwargs: Any,
        collect_fields: tuple[str, ...],
        remove_sites: tuple[str, ...],
    ) -> tuple[dict[str, Any], Any]:
        # The processes of a cluster must all make the same calls, which turns of equal seconds would not.
        if is_being_traced() or jax.process_count() > 1:
            return super()._single_chain_mcmc(init, args, kwargs, collect_fields, remove_sites)
        rng_key, state, init_params = init

        def first_state() -> Any:
            return self.sampler.init(
                rng_key, self.num_warmup, init_params, model_args=args, model_kwargs=kwargs
            )

        if state is None or self.sampler._sample_fn is None:
            first = first_state()
            state = first if state is None else state
        model, algorithm, moves = self.sampler._chain(state, args, kwargs)
        if moves.is_outdated(model, state):
            state = first_state()._replace(i=state.i, num_warmup=state.num_warmup, monitor=state.monitor)
            model, algorithm, moves = self.sampler._chain(state, args, kwargs)
        postprocess = self.postprocess_fn or self.sampler.postprocess_fn(args, kwargs)
        postprocess = postprocess if isinstance(postprocess, Partial) else Partial(postprocess)
        collect = _Collector(jax.device_put(postprocess), collect_fields, remove_sites)
        # NumPy's arrays have no weak types and no device, so the first turn is compiled as later ones are.
        state = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), state)
        return self._drive(jax.device_put(model), algorithm, moves, collect, state)

    def _drive(
        self, model: StateSpace, algorithm: Algorithm, moves: Moves, collect: _Collector, state: Any
    ) -> tuple[dict[str, Any], Any]:
        """Run the chain that is in `state`, and return what is collected of it and its last state."""
        lower, upper, size, phase = (
            self._collection_params[name] for name in ("lower", "upper", "collection_size", "phase")
        )
        types = jax.eval_shape(collect, state)
        num_kept = (upper - lower if size is None else size) // self.thinning
        kept = jax.tree.map(lambda kind: np.zeros((num_kept, *kind.shape), kind.dtype), types)
        first_kept = lower + (upper - lower) % self.thinning + self.thinning - 1
        most = int(np.clip(_TURN_BYTES // num_bytes(types), 1, _MAX_ROWS))
        supply = moves.supplier(model, algorithm, state, most)
        watch = watching.Watch(model, self.sampler._remedies)
        count = 1
        done = 0
        with tqdm(total=upper, desc="compiling", disable=not self.progress_bar) as bar:
            while done < upper:
                began = time.perf_counter()
                count = min(count, most, upper - done, watching.iterations_to_next_check(state))
                made, state, rows = _turn(
                    model, algorithm, supply(state, count), collect, most, state, np.int32(count)
                )
                numbers = np.arange(done, done + int(made)) - first_kept
                chosen = np.flatnonzero((numbers >= 0) & (numbers % self.thinning == 0))
                for all_rows, new in zip(jax.tree.leaves(kept), jax.tree.leaves(rows), strict=True):
                    all_rows[numbers[chosen] // self.thinning] = np.asarray(new)[chosen]
                done += len(numbers)
                if done < upper:
                    watch.look(state)
                count = int(
                    np.clip(len(numbers) * _TURN_SECONDS / (time.perf_counter() - began), 1, _GROWTH * count)
                )
                if self.progress_bar:
                    bar.set_description(phase or ("warmup" if done <= lower else "sample"), refresh=False)
                    bar.set_postfix_str(
                        "" if state.i.ndim else self.sampler.get_diagnostics_str(state), False
                    )
                    bar.update(len(numbers))
        return jax.device_put((kept, state))


def adopt(mcmc: MCMC) -> None:
    """Make a stock `MCMC` a `Driver`. A user's own subclass keeps its loop."""
    if type(mcmc) is MCMC:
        mcmc.__class__ = Driver
