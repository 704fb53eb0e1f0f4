"""The path move of particle Gibbs alone, as a block of `numpyro.infer.Gibbs`."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, random
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from numpyro_smc.choosing.auto_filter import Auto
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.algorithm import Algorithm, check_has_steps
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.own_shapes import layout_of
from numpyro_smc.filters.particle.conditional import ConditionalPF
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.mcmc.kernel import ParticleKernel, for_each_chain
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.skipping import skip_missing
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where


class ConditionalSMCState(NamedTuple):
    """The state of a `ConditionalSMC` block."""

    i: Array
    num_warmup: Array
    z: Sites  # the block's sites, constrained
    update_rate: Array  # the fraction of times at which the last move changed the path
    rng_key: Array
    monitor: diagnostics.Monitor | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class _PathMove(Moves):
    def step(
        self, model: StateSpace, algorithm: Algorithm, state: ConditionalSMCState, is_warming_up: Array
    ) -> ConditionalSMCState:
        rng_key, path_key = random.split(state.rng_key)
        path, update_rate = algorithm.move_path(model, path_key, state.z)
        monitor = diagnostics.count_changes(state.monitor, state.z, path, is_warming_up)
        return ConditionalSMCState(state.i + 1, state.num_warmup, path, update_rate, rng_key, monitor)


class _SharedModel(skip_missing):
    """Equal to the model that it wraps, because `Gibbs` demands equal models of all its blocks."""

    def __eq__(self, other: object) -> bool:
        return self.fn == (other.fn if isinstance(other, _SharedModel) else other)

    __hash__ = skip_missing.__hash__


class ConditionalSMC(ParticleKernel):
    """Block for `numpyro.infer.Gibbs` that redraws a path with a conditional particle filter.

    Give it the step's latent sites, and the initial state if you like::

        Gibbs([(smc.ConditionalSMC(model, num_particles=32), ["x0", "x"]), (NUTS(model), None)])

    It treats the sites of other blocks as observed. List it first: `Gibbs` starts from a path drawn
    from the prior, and this block replaces that path if it is impossible, before the others see it.
    If the data has NaN, build all blocks on `smc.skip_missing(model)`.

    `num_particles`, `filter` and `ancestor_sampling` are those of `ParticleGibbs`, but no filter is chosen:
    the default is `ConditionalPF` with 32 particles.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.2.
    """

    _default_filter = ConditionalPF
    _default_num_particles = 32
    _remedies = diagnostics.Remedies(
        parameters="The path leaves the other blocks little room, or itself moves slowly. Try smc.PMMH or "
        "smc.ParticleGibbs in place of Gibbs.",
        paths="Use more particles or a filter with a proposal, and keep ancestor_sampling on. Or try "
        "smc.ParticleGibbs with no options, which chooses a filter.",
    )

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: Filter | None = None,
        ancestor_sampling: bool | None = None,
    ) -> None:
        super().__init__(model, num_particles, filter, None, None)
        if isinstance(self.filter.algorithm, Auto):
            raise ValueError("ConditionalSMC chooses no filter. Leave filter out, or use smc.ParticleGibbs.")
        if self.filter.params:
            raise ValueError(
                "Other blocks would not see a filter's params. Use handlers.condition on the model."
            )
        self.ancestor_sampling = ancestor_sampling

    @property
    def model(self) -> Callable[..., Any]:
        """The model under `skip_missing`."""
        return _SharedModel(self.filter.fn)

    def get_diagnostics_str(self, state: ConditionalSMCState) -> str:
        return f"path renewed={float(state.update_rate):.2f}"

    def _prepare(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.conditional(model, self.ancestor_sampling)

    def _read(self, args: Any, kwargs: Any) -> StateSpace:
        # Whatever no other block owns is drawn by the particles.
        model = super()._read(args, kwargs)
        return replace(model, initial=model.drawn)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> ConditionalSMCState:
        """Return the first state: `init_params` if that is a whole, possible path, or else a filtered one."""
        others = (model_kwargs or {}).get(GIBBS_SITES_KWARG)
        model = self._read_first(model_args, model_kwargs, known_complete=others or ())
        check_has_steps(model, "ConditionalSMC", "use smc.ParticleGibbs")
        layout = layout_of(model)
        if layout and (layout.stacks or any(one.row_name in model.states for one in layout.placements)):
            raise ModelError(
                "ConditionalSMC needs sites with one row for each step, along their first axis. Use "
                "smc.ParticleGibbs, which takes a path in any form."
            )
        self.filter.algorithm.check(model)
        sites = model.random_sites
        given = dict(init_params or {})
        unowned = [name for name in sites if name not in given]
        if unowned and others is not None:
            raise ModelError(
                f"Site {quoted(unowned)} must be drawn with the path, but Gibbs gives it to no block: it is "
                "marked for enumeration, or has gaps that later code reads. Use smc.ParticleGibbs."
            )
        algorithm = self._prepare(self.filter.algorithm, model)
        self._prepared = algorithm
        # A discrete parameter that is nearly certain rightly never moves.
        watched = {
            name: value
            for name, value in (others or {}).items()
            if jnp.issubdtype(jnp.result_type(value), jnp.floating) and not model.program[name].is_discrete
        }
        start = functools.partial(_first_state, model, algorithm.for_start(), num_warmup, watched)
        state, is_possible = for_each_chain(
            start, rng_key, None if unowned else {name: given[name] for name in sites}
        )
        # Under Gibbs, the other blocks may still move to values that allow a path.
        if not others and is_concrete(is_possible) and not is_possible.all():
            raise ModelError(
                "ConditionalSMC found no possible path. Give one as init_params, or use more particles. "
                "smc.SIR(model, ...).run names the step and site that are impossible."
            )
        self._check_start(model, algorithm, state, moves_path=True, needs_density=False)
        return state

    def _moves(self) -> Moves:
        return _PathMove()

    def refresh(self, state: ConditionalSMCState, model_args: Any, model_kwargs: Any) -> ConditionalSMCState:
        """Return the state as it is, because it caches nothing that depends on other blocks."""
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> Self:
        """Return a copy of this kernel for `wrapper(model)`."""
        wrapped = copy.copy(self)
        wrapped.filter = self.filter.replace(fn=wrapper(self.filter.fn))
        return wrapped

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """Return the identity, because the block's values are constrained already."""
        return lambda sites: sites


@jax.jit
def _first_state(
    model: StateSpace,
    algorithm: Algorithm,
    num_warmup: int,
    watched: Sites,
    rng_key: Array,
    given: Sites | None,
) -> tuple[ConditionalSMCState, Array]:
    rng_key, path_key = random.split(rng_key)
    log_likelihood, path = algorithm.draw_path(model, path_key)
    path = {name: path[name] for name in model.random_sites}
    is_possible = log_likelihood > -jnp.inf
    if given is not None:
        given = {name: jnp.asarray(given[name], path[name].dtype) for name in path}
        is_given_possible = jnp.isfinite(algorithm.log_joint(model, given))
        path = where(is_given_possible | ~is_possible, given, path)
        is_possible |= is_given_possible
    monitor = diagnostics.start(model, watched, path)
    state = ConditionalSMCState(jnp.int32(0), jnp.int32(num_warmup), path, jnp.zeros(()), rng_key, monitor)
    return state, is_possible
