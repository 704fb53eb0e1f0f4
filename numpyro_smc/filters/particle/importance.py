"""Importance sampling on a NumPyro model: what SIR and the conditional filter hand to the loop.

Latent sites come from the proposal where it has them, and otherwise from the model. A particle's
weight is the density of the step's observations, times model over proposal for the proposed sites.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.filters.particle.summing import SummedSites, log_weights, summed_sites
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.feynman_kac import FeynmanKac, History, Move
from numpyro_smc.particles.lineage import trace_back
from numpyro_smc.particles.streams import seeds_by_site
from numpyro_smc.particles.weights import choose, weighted_moments
from numpyro_smc.proposals.guided import remembering

if TYPE_CHECKING:
    from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm


class Record(NamedTuple):
    """What the history keeps of one cloud."""

    values: Sites  # The particles (N, ...) of each site.
    num_invalid: Sites  # How many particles each site gave a NaN.
    num_ruled_out: Sites  # How many particles each site gave weight zero, for any reason.
    is_noiseless: Sites  # Whether a latent site drew a live particle with no density, as at a scale of 0.
    fits: Array | None = None  # Under an automatic proposal, how many fits failed and how many were tried.


class ImportanceSampler(FeynmanKac):
    """The `FeynmanKac` model that draws each step's latent sites x from a proposal q, and weighs them by

        p(observations | x, state) p(x | state) / q(x | state, observations).

    Without a proposal q is p(x | state), which gives the bootstrap filter. A subclass changes some of the
    hooks of `FeynmanKac`, and finds its options in `self.algorithm`.

    :param algorithm: the prepared algorithm that makes this sampler.
    :param reference: a path that one particle must follow, or None.
    """

    def __init__(self, model: StateSpace, algorithm: "ParticleAlgorithm", reference: Sites | None) -> None:
        self.model = model
        self.algorithm: Any = algorithm
        self.dynamics = Dynamics(model)
        self.reference = reference
        self.num_steps = model.program.num_steps
        self.is_conditional = reference is not None
        self.guided = None if algorithm.automatic is None else algorithm.automatic.bind(self.dynamics)
        self.summed = summed_sites(model.program) if algorithm.sum_out else SummedSites()
        # In a model written with noise, a new ancestor must leave the reference's states where they are.
        recorded = model.structure.centring.states
        is_recorded = reference is not None and all(name in reference for name in recorded)
        self.centred = recorded if algorithm.ancestor_sampling or is_recorded else ()
        if reference is not None and self.centred and not is_recorded:
            self.reference = {**reference, **self.dynamics.replay(reference, "value", self.centred).sites}

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        drawn = self.model.drawn

        def draw(seeds: Sites) -> Sites:
            return self.dynamics.scope.given("seed", seeds).get("value", drawn)

        def weigh(values: Sites) -> tuple[State, Sites, Sites, Sites]:
            scope = self.dynamics.before(values)
            terms = self._terms("before", scope, drawn)
            return self.dynamics.first_state(values), terms, values, scope.get("log_prob", drawn)

        values = _each(draw, num_particles)(seeds_by_site(key, num_particles, drawn))
        values = _pinned(values, slot, self.reference)
        move = recorded_move(num_particles, *_each(weigh, num_particles)(values))
        if self.guided is None:
            return move
        return move._replace(state=self.guided.first_state(move.state, num_particles))

    def advance(self, key: Array, time: Array, state: State, num_particles: int, slot: Array | None) -> Move:
        program = self.model.program
        states = self.model.states
        seeds = seeds_by_site(key, num_particles, states)
        row = self._reference_row(time, state, slot)

        def draw(names: Iterable[str], known: Sites) -> Sites:
            def draw_one(state: State, seeds: Sites, known: Sites) -> Sites:
                scope = self.dynamics.step(time, state, known).given("seed", seeds)
                scope = scope.given("proposal_seed", {name: seeds[name] for name in program.proposed})
                return scope.given("value", scope.get("proposed", program.proposed)).get("value", names)

            return _pinned(_each(draw_one, num_particles)(state, seeds, known), slot, row)

        def weigh(state: State, values: Sites) -> tuple[State, Sites, Sites, Sites]:
            scope = self.dynamics.step(time, state, values)
            terms = self._terms("step", scope, states)
            proposal = scope.given("proposed", {name: values[name] for name in program.proposed})
            for name, log_proposal in proposal.get("log_proposal", program.proposed).items():
                terms[name] += scope.get("log_prob", [name])[name] - log_proposal
            carried = {
                name: state.static[name] for name in self.model.free_parameters if name in state.static
            }
            recorded = {**carried, **values, **scope.get("value", program.names("step", "deterministic"))}
            return (
                self.dynamics.next_state(time, state, values),
                terms,
                recorded,
                scope.get("log_prob", states),
            )

        def redraw(state: State, values: Sites, seeds: Sites) -> Sites:
            return self.summed.draw(self.dynamics.step(time, state, values), seeds[self.summed.latent[0]])

        if self.guided is None:
            values = draw(states, {})
            if self.summed.latent:
                values |= _pinned(_each(redraw, num_particles)(state, values, seeds), slot, row)
            return recorded_move(num_particles, *_each(weigh, num_particles)(state, values))
        early = draw(self.guided.proposed.early, {})
        proposed = self.guided.propose(key, time, state, early, seeds, slot, row)
        values = draw(states, early | proposed.values)
        following, terms, recorded, log_probs = _each(weigh, num_particles)(state, values)
        terms[self.guided.proposed.sites[0]] += proposed.log_ratio
        move = recorded_move(
            num_particles, remembering(following, proposed.memory), terms, recorded, log_probs
        )
        return move._replace(record=move.record._replace(fits=proposed.fits))

    def finish(self, state: State, num_particles: int) -> Move:
        terms = _each(lambda one: self._terms("after", self.dynamics.after(one), ()), num_particles)(state)
        return recorded_move(num_particles, state, terms, {}, {})

    def log_link(self, time: Array, state: State, num_particles: int) -> Array:
        assert self.reference is not None
        return self.dynamics.log_future(time, state, self.reference, num_particles)

    def log_predictive(self, time: Array, state: State, num_particles: int) -> Array:
        """Return the fit's log p(observations | state) for each particle (N,), with NaN where it fails."""
        assert self.guided is not None
        return self.guided.log_predictive(time, state, num_particles)

    def summarise(self, record: Record, log_weights: Array) -> tuple[Sites, Sites]:
        return weighted_moments(record.values, log_weights, self.model.program.angles)

    def draw_states(self, key: Array, state: Any) -> State:
        return State(state.carry, state.static)

    def draw_path(self, key: Array, history: History) -> Sites:
        particles = {name: history.steps.values[name] for name in self.model.path_sites}
        last = choose(key, history.log_weights[-1])
        return trace_back(last, history.ancestors, history.first.values, particles)

    def _reference_row(self, time: Array, state: State, slot: Array | None) -> Sites | None:
        """Return the reference's latent sites at step `time`, as they follow on from its present ancestor."""
        if self.reference is None:
            return None
        row = {name: self.reference[name][time] for name in (*self.model.states, *self.centred)}
        if not self.centred:
            return row
        parent = jax.tree.map(lambda leaf: leaf[slot], state)
        point = {name: row[name] for name in self.model.coordinates}
        solved, log_slope = self.dynamics.with_noise(time, parent, point)
        # Where the noise has no effect it cannot be recovered, and the ancestor has not changed.
        return {name: jnp.where(jnp.isfinite(log_slope), solved[name], row[name]) for name in row}

    def _terms(self, stage: Stage, scope: Scope, latent: Iterable[str]) -> Sites:
        """Return each site's share of one particle's log-weight."""
        terms = log_weights(self.dynamics, stage, scope, self.summed)
        for name, is_valid in scope.get("valid", latent).items():
            if self.is_conditional:
                # Unlike a draw, a reference can be impossible.
                is_valid &= scope.get("log_prob", [name])[name] != -jnp.inf
            terms[name] = jnp.where(is_valid, terms.get(name, 0.0), jnp.nan)
        return terms


def _pinned(values: Sites, slot: Array | None, row: Mapping[str, Array] | None) -> Sites:
    return values if row is None else {name: cloud.at[slot].set(row[name]) for name, cloud in values.items()}


def _each(function: Callable[..., Any], num_particles: int) -> Callable[..., Any]:
    return jax.vmap(function, axis_size=num_particles)


def recorded_move(num_particles: int, state: Any, terms: Sites, values: Sites, log_probs: Sites) -> Move:
    """Return the `Move` of an `ImportanceSampler`, with the record that results and their checks read.

    :param state: the `State` of each particle after the step, with leaves (N, ...).
    :param terms: each site's share (N,) of the log-weight.
    :param values: the particles (N, ...) of each site. Summaries and paths read these, and not `state`.
    :param log_probs: the log-densities (N,) of the latent sites, which show one without noise, or `{}`.
    """
    log_weights = sum(terms.values(), jnp.zeros(num_particles))
    record = Record(
        values,
        num_invalid={name: (~(term < jnp.inf)).sum() for name, term in terms.items()},
        num_ruled_out={name: (~jnp.isfinite(term)).sum() for name, term in terms.items()},
        is_noiseless={
            name: (~(own < jnp.inf) & jnp.isfinite(log_weights)).any() for name, own in log_probs.items()
        },
    )
    return Move(state, log_weights, record)
