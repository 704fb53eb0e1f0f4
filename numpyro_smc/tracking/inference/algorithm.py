"""`DataAssociation`: the algorithm for a model with `multi_target`."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn_if
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, derived
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.loop import LoopOptions
from numpyro_smc.particles.trees import where
from numpyro_smc.tracking.inference import matchings, moves, running, starting, varying
from numpyro_smc.tracking.inference.assembling import assembled
from numpyro_smc.tracking.inference.matchings import Gate
from numpyro_smc.tracking.inference.particles import Association
from numpyro_smc.tracking.model.checks import check_tracking_model
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import draw_deaths
from numpyro_smc.tracking.model.reading import labels_in, labels_site, tracking_model_of
from numpyro_smc.tracking.model.tracking_model import TrackingModel
from numpyro_smc.tracking.results import carried_by

_DEATHS = "_deaths"  # kept in the state, in time order, but not in the samples
# Beyond either of these, the data is a crowd.
_MOST_IN_A_SCAN = 64
_MOST_ROWS = 2000
_LANES = 32  # tracks that are scored side by side, where no gate says how many there are
_PARTICLES_TO_START = 32  # Associations mix quickly, so a rough start will do.


@dataclass(frozen=True, kw_only=True)
class DataAssociation(LoopOptions, Algorithm):
    """The algorithm of `RBMCDA`. A path is the label of each row, with the time at which each target dies.

    In particle Gibbs, `num_sweeps` of local moves follow each run. A cloud cannot follow a crowd, so there
    the moves work alone, and each of their two kinds counts as a sweep.

    :ivar chooses_resampling: whether `prepared` switches to optimal resampling under `Scans`.
    :ivar slots: the numbers of live targets for which a run has room, which are tried in turn.
    :ivar gate: under `Scans`, which rows the moves may link.
    """

    name = "RBMCDA"
    capabilities = Capabilities(has_particles=True, has_surrogate=False, is_costly=True)
    max_targets: int | None = None
    rule: str | Rule = "extended"
    chooses_resampling: bool = field(default=False, repr=False)
    slots: tuple[int, ...] = derived(())
    num_sweeps: int = derived(0)
    gate: Gate | None = derived(None)
    is_crowd: bool = derived(False)
    is_forward: bool = derived(True)  # which suits loops of no fixed length

    def schemes(self) -> tuple[str, ...]:
        return ("optimal", *super().schemes())

    def describers(self) -> tuple[Describer, ...]:
        return ()

    def check(self, model: StateSpace) -> None:
        if model.program.tracking is None:
            raise ModelError("RBMCDA needs a model that calls smc.multi_target. For a scan, use smc.SIR.")
        if model.drawn:
            raise ModelError(
                f"RBMCDA samples only associations, but {quoted(model.drawn)} has no value. Fix it with "
                "params={...}, or infer it with smc.PMMH or smc.ParticleGibbs."
            )

    def check_run(self, model: StateSpace) -> None:
        self.check(model)
        check_tracking_model(model, self.rule)

    def prepared(self, model: StateSpace, in_use: int = 0) -> "DataAssociation":
        """Choose the resampling and the slots, of which an earlier run has `in_use` so many."""
        facts = model.program.tracking
        return replace(
            self,
            resampling="optimal" if self.chooses_resampling and facts.is_scans else self.resampling,
            chooses_resampling=False,
            slots=running.compiled_slots(self.max_targets, facts, in_use),
        )

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "DataAssociation":
        if ancestor_sampling:
            raise ValueError("Associations have no ancestor sampling. association_sweeps serves instead.")
        facts = model.program.tracking
        algorithm = replace(self.prepared(model), num_sweeps=association_sweeps)
        if not (facts.is_scans and association_sweeps):
            return algorithm
        scan = replace(model, params={}).scope.get("tracking", ["timeline"])["timeline"].scan
        if self.gate is not None and not is_concrete(scan):
            return algorithm  # The start of the chain has seen the data.
        widest = int(np.unique(scan, return_counts=True)[1].max()) if is_concrete(scan) else facts.breadth
        is_crowd = widest > _MOST_IN_A_SCAN or facts.num_rows > _MOST_ROWS
        return replace(algorithm, gate=Gate(widest + -widest % 8, 2 if is_crowd else 4), is_crowd=is_crowd)

    def filter(self, model: StateSpace, rng_key: Array) -> Filtered:
        raise TypeError("Targets have no distribution for each step. Call the `run` of smc.RBMCDA.")

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        algorithm = self
        start = None
        past = None
        if state is not None:
            in_use = len(state.cloud.roster.label)
            slots = {max(in_use, size, min(in_use + size, running.MOST_SLOTS)) for size in self.slots}
            algorithm = replace(self, slots=tuple(sorted(slots)))
            start = state.cloud, state.log_weights + np.log(self.num_particles)
            past = state.end
        run, _ = running.full_run(model, algorithm, rng_key, start, past)
        result = assembled(model, algorithm, run, 0.0, state)
        return carried_by(result), result.step_log_likelihood

    def latent_part(self, model: StateSpace, sites: Sites) -> Sites:
        return {name: value for name, value in sites.items() if name not in model.params}

    def _report(self, model: StateSpace, overflowed: Array) -> None:
        if self.slots[-1] < model.program.tracking.num_rows:
            warn_if(
                overflowed,
                f"A run of the filter needed more than {self.slots[-1]} live targets and was rejected, "
                "which can bias the posterior. Pass filter=smc.RBMCDA(...) with a higher max_targets.",
            )

    def _path_of(self, model: StateSpace, tracking: TrackingModel, sites: Sites) -> Association:
        labels, variants = labels_in(model, tracking.timeline, sites)
        return Association(labels, sites[_DEATHS], variants)

    @property
    def _lanes(self) -> int:
        return self.gate.width if self.gate else _LANES

    def _deaths_of(self, tracking: TrackingModel, key: Array, path: Association) -> Array:
        if tracking.view is None:
            return path.deaths if tracking.prior.has_latent_deaths else draw_deaths(key, tracking.prior)
        links = Links.of(path.labels)
        tracks, _ = tracking.given(path.variants).filtered(links, self._lanes)
        return tracking.view.draw_deaths(
            key, tracks, jnp.where(links.is_last, jnp.arange(len(path.labels)), -1)
        )

    def _sites_of(self, model: StateSpace, tracking: TrackingModel, key: Array, path: Association) -> Sites:
        name = labels_site(model)
        timeline = tracking.timeline
        num_rows = model.program.tracking.num_rows
        deaths = self._deaths_of(tracking, key, path)
        parts = model.program.tracking.parts_of(path.variants, path.labels)
        num_live = tracking.at_scan_ends(Links.of(path.labels).num_live(deaths, from_birth=True))
        return {
            name: timeline.unsorted(path.labels, num_rows),
            f"{name}_count": path.labels.max(),
            f"{name}_live": timeline.unsorted(num_live, num_rows),
            **{f"{name}_{ending}": timeline.unsorted(part, num_rows) for ending, part in parts.items()},
            _DEATHS: deaths,
        }

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return running.log_likelihood(model, self, rng_key)[0]

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        tracking = tracking_model_of(model, self.rule)
        filter_key, death_key = random.split(rng_key)
        if self.is_crowd:
            # The chain needs only a start, whose density it checks for itself.
            path, _ = starting.sparsest(tracking)
            return running.log_factors(model), self._sites_of(model, tracking, death_key, path)
        estimate, path, overflowed = running.draw_path(tracking, self, filter_key, None)
        self._report(model, overflowed)
        return estimate + running.log_factors(model), self._sites_of(model, tracking, death_key, path)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        tracking = tracking_model_of(model, self.rule)
        filter_key, sweep_key, death_key = random.split(rng_key, 3)
        new = old = self._path_of(model, tracking, sites)
        if not self.is_crowd:
            log_total, new, overflowed = running.draw_path(tracking, self, filter_key, old)
            self._report(model, overflowed)
            new = where(log_total > -jnp.inf, new, old)
        if self.num_sweeps:
            new = self._swept(model, tracking, sweep_key, new)
        before = Links.of(old.labels)
        after = Links.of(new.labels)
        has_changed = (before.previous != after.previous) | (before.is_target != after.is_target)
        return self._sites_of(model, tracking, death_key, new), has_changed.mean(dtype=float)

    def _swept(
        self, model: StateSpace, tracking: TrackingModel, key: Array, path: Association
    ) -> Association:
        """Apply the sweeps. Those on the association hold the variants, which are redrawn in between."""
        count = -(-self.num_sweeps // 2) if self.is_crowd else self.num_sweeps

        def relink(key: Array, path: Association, count: int) -> Association:
            given = tracking.given(path.variants)
            if self.gate is None:
                return moves.sweep(given, model.program.tracking.breadth, key, path, count)
            return path._replace(labels=matchings.sweep(given, self.gate, key, path.labels, count))

        if path.variants is None:
            return relink(key, path, count)

        def sweep(state: tuple[Association, Array], key: Array) -> tuple[tuple[Association, Array], None]:
            path, variants = state
            variant_key, link_key = random.split(key)
            variants = varying.redraw(tracking, variant_key, Links.of(path.labels), variants, self._lanes)
            return (relink(link_key, path._replace(variants=variants), 1), variants), None

        shift_key, key = random.split(key)
        (path, variants), _ = lax.scan(sweep, (path, path.variants), random.split(key, count))
        return path._replace(variants=varying.shift(tracking, shift_key, path.labels, variants, self._lanes))

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        tracking = tracking_model_of(model, self.rule)
        path = self._path_of(model, tracking, sites)
        log_joint = tracking.given(path.variants).log_joint(Links.of(path.labels), path.deaths, self._lanes)
        return log_joint + running.log_factors(model)

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        scope = model.scope.given("value", {labels_site(model): sites[labels_site(model)]})
        shown = {name: value for name, value in sites.items() if name != _DEATHS}
        return {**scope.get("value", model.program.names(None, "deterministic")), **shown}

    def for_start(self) -> "DataAssociation":
        return replace(self, num_particles=max(self.num_particles, _PARTICLES_TO_START))

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        check_tracking_model(model, self.rule)

    def check_no_start(self, model: StateSpace) -> None:
        if (row := int(_impossible_row(model, self))) >= 0:
            raise ModelError(
                f"Row {row} of the data is impossible: `clutter` and `birth` give it no density, and no "
                "earlier row is left for it to follow. Widen those to cover it, or drop the row."
            )

    def describe(self) -> dict[str, Any]:
        return {
            "num_particles": 0 if self.is_crowd else self.num_particles,
            "resampling": self.resampling,
            "ess_threshold": self.ess_threshold,
            "ancestor_sampling": False,
            "rule": str(self.rule),
            "slots": self.slots[-1],
            "association_sweeps": self.num_sweeps,
        }


@jax.jit
def _impossible_row(model: StateSpace, algorithm: DataAssociation) -> Array:
    """The first row that nothing can explain, in the caller's order, or -1."""
    tracking = tracking_model_of(model, algorithm.rule)
    _, is_unexplained = starting.sparsest(tracking)
    return jnp.where(is_unexplained.any(), tracking.timeline.order[is_unexplained.argmax()], -1)


def tracker_for(model: StateSpace, num_particles: int) -> DataAssociation | None:
    """Return `RBMCDA`'s algorithm with its default options, or None if the model has no `multi_target`."""
    if model.program.tracking is None:
        return None
    return DataAssociation(num_particles=num_particles, chooses_resampling=True)
