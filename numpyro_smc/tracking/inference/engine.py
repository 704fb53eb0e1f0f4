"""The `Algorithm` for a model with `multi_target`."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.errors import is_concrete, warn_if
from numpyro_smc.filters.algorithm import MIN_PARTICLES_TO_START, GibbsEngine
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.tracking.inference import matchings, moves, running
from numpyro_smc.tracking.inference.matchings import Gate
from numpyro_smc.tracking.inference.particles import Path
from numpyro_smc.tracking.inference.running import Plan
from numpyro_smc.tracking.model.association import draw_deaths
from numpyro_smc.tracking.model.checks import check_tracking_model
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.specification import labels_site, tracking_model_of
from numpyro_smc.tracking.model.tracking_model import TrackingModel

_DEATHS = "_deaths"  # kept in the state, in time order, but not in the samples
_MOST_IN_A_SCAN, _MOST_ROWS = 64, 2000  # beyond either, the data is a crowd


@dataclass(frozen=True)
class TrackingEngine(GibbsEngine):
    """Runs of RBMCDA by this plan. In particle Gibbs, `num_sweeps` of local moves follow each.

    Under `Scans` the moves have a `gate`. A cloud cannot follow a crowd, so there the moves work alone,
    and each of their two kinds counts as a sweep.
    """

    plan: Plan
    num_sweeps: int = 0
    gate: Gate | None = None
    is_crowd: bool = False

    @classmethod
    def conditional(cls, model: StateSpace, plan: Plan, num_sweeps: int) -> "TrackingEngine":
        """The engine for particle Gibbs."""
        facts = model.program.tracking
        if not (facts.is_scans and num_sweeps):
            return cls(plan, num_sweeps)
        scan = replace(model, params={}).scope.get("tracking", ["timeline"])["timeline"].scan
        widest = int(np.unique(scan, return_counts=True)[1].max()) if is_concrete(scan) else facts.breadth
        is_crowd = widest > _MOST_IN_A_SCAN or facts.num_rows > _MOST_ROWS
        return cls(plan, num_sweeps, Gate(widest + -widest % 8, 2 if is_crowd else 4), is_crowd)

    def _report(self, model: StateSpace, overflowed: Array) -> None:
        if self.plan.slots[-1] < model.program.tracking.num_rows:
            warn_if(
                overflowed,
                f"A run of the filter needed more than {self.plan.slots[-1]} live targets and was rejected, "
                "which can bias the posterior. Pass filter=smc.RBMCDA(...) with a higher max_targets.",
            )

    def _path_of(self, model: StateSpace, tracking: TrackingModel, sites: Sites) -> Path:
        return Path(tracking.timeline.sorted(sites[labels_site(model)]), sites[_DEATHS])

    def _sites_of(self, model: StateSpace, tracking: TrackingModel, key: Array, path: Path) -> Sites:
        name = labels_site(model)
        timeline = tracking.timeline
        num_rows = model.program.tracking.num_rows
        deaths = path.deaths if tracking.prior.has_latent_deaths else draw_deaths(key, tracking.prior)
        num_live = tracking.at_scan_ends(Links.of(path.labels).num_live(deaths, from_birth=True))
        return {
            name: timeline.unsorted(path.labels, num_rows),
            f"{name}_count": path.labels.max(),
            f"{name}_live": timeline.unsorted(num_live, num_rows),
            _DEATHS: deaths,
        }

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return running.log_likelihood(model, self.plan, rng_key)[0]

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        tracking = tracking_model_of(model, self.plan.rule)
        filter_key, death_key = random.split(rng_key)
        if self.is_crowd:
            # The chain needs only a start, whose density it checks for itself.
            labels = matchings.unlinked(tracking)
            return running.log_factors(model), self._sites_of(
                model, tracking, death_key, Path(labels, labels)
            )
        estimate, path, overflowed = running.draw_path(tracking, self.plan, filter_key, None)
        self._report(model, overflowed)
        return estimate + running.log_factors(model), self._sites_of(model, tracking, death_key, path)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        tracking = tracking_model_of(model, self.plan.rule)
        filter_key, sweep_key, death_key = random.split(rng_key, 3)
        new = old = self._path_of(model, tracking, sites)
        if not self.is_crowd:
            log_total, new, overflowed = running.draw_path(tracking, self.plan, filter_key, old)
            self._report(model, overflowed)
            new = where(log_total > -jnp.inf, new, old)
        if self.gate is not None:
            count = -(-self.num_sweeps // 2) if self.is_crowd else self.num_sweeps
            new = new._replace(labels=matchings.sweep(tracking, self.gate, sweep_key, new.labels, count))
        elif self.num_sweeps:
            new = moves.sweep(tracking, model.program.tracking.breadth, sweep_key, new, self.num_sweeps)
        before = Links.of(old.labels)
        after = Links.of(new.labels)
        has_changed = (before.previous != after.previous) | (before.is_target != after.is_target)
        return self._sites_of(model, tracking, death_key, new), has_changed.mean(dtype=float)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        tracking = tracking_model_of(model, self.plan.rule)
        path = self._path_of(model, tracking, sites)
        lanes = self.gate.width if self.gate else 32
        return tracking.log_joint(Links.of(path.labels), path.deaths, lanes) + running.log_factors(model)

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        scope = model.scope.given("value", {labels_site(model): sites[labels_site(model)]})
        shown = {name: value for name, value in sites.items() if name != _DEATHS}
        return {**scope.get("value", model.program.names(None, "deterministic")), **shown}

    def for_start(self) -> "TrackingEngine":
        # Associations mix quickly, so a rough start will do.
        size = max(self.plan.settings.num_particles, MIN_PARTICLES_TO_START // 8)
        return replace(
            self, plan=self.plan._replace(settings=self.plan.settings._replace(num_particles=size))
        )

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        check_tracking_model(model)

    def describe(self) -> dict[str, Any]:
        return {**self.plan.describe(), "association_sweeps": self.num_sweeps} | (
            {"num_particles": 0} if self.is_crowd else {}
        )
