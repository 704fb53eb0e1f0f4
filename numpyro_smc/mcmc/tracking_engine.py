"""The `Engine` for a model with `multi_target`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.errors import warn_if
from numpyro_smc.mcmc.engine import MIN_PARTICLES_TO_START, forward_value_and_grad
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.tracking import moves, running
from numpyro_smc.tracking.association import draw_deaths
from numpyro_smc.tracking.checks import check_scene
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.particles import Path
from numpyro_smc.tracking.running import Plan
from numpyro_smc.tracking.scene import Scene
from numpyro_smc.tracking.specification import is_affine, labels_site, scene_of

_DEATHS = "_deaths"  # kept in the state, in time order, but not in the samples


@dataclass(frozen=True)
class TrackingEngine:
    plan: Plan
    num_sweeps: int = 0

    def _report(self, model: StateSpace, overflowed: Array) -> None:
        if self.plan.slots[-1] < model.program.scene.num_rows:
            warn_if(
                overflowed,
                f"A run of the filter needed more than {self.plan.slots[-1]} live targets and was rejected, "
                "which can bias the posterior. Pass filter=smc.RBMCDA(...) with a higher max_targets.",
            )

    def _path_of(self, model: StateSpace, scene: Scene, sites: Sites) -> Path:
        return Path(scene.timeline.sorted(sites[labels_site(model)]), sites[_DEATHS])

    def _sites_of(self, model: StateSpace, scene: Scene, key: Array, path: Path) -> Sites:
        name, timeline, num_rows = labels_site(model), scene.timeline, model.program.scene.num_rows
        deaths = path.deaths if scene.prior.has_latent_deaths else draw_deaths(key, scene.prior, timeline)
        num_live = scene.at_scan_ends(Links.of(path.labels).num_live(deaths, from_birth=True))
        return {
            name: timeline.unsorted(path.labels, num_rows),
            f"{name}_count": path.labels.max(),
            f"{name}_live": timeline.unsorted(num_live, num_rows),
            _DEATHS: deaths,
        }

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return running.log_likelihood(model, self.plan, rng_key)[0]

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        scene, (filter_key, death_key) = scene_of(model, self.plan.rule), random.split(rng_key)
        estimate, path, overflowed = running.draw_path(scene, self.plan, filter_key, None)
        self._report(model, overflowed)
        return estimate + running.log_factors(model), self._sites_of(model, scene, death_key, path)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        scene = scene_of(model, self.plan.rule)
        filter_key, sweep_key, death_key = random.split(rng_key, 3)
        old = self._path_of(model, scene, sites)
        log_total, new, overflowed = running.draw_path(scene, self.plan, filter_key, old)
        self._report(model, overflowed)
        new = where(log_total > -jnp.inf, new, old)
        if self.num_sweeps:
            new = moves.sweep(
                scene, is_affine(model), model.program.scene.breadth, sweep_key, new, self.num_sweeps
            )
        before, after = Links.of(old.labels), Links.of(new.labels)
        has_changed = (before.previous != after.previous) | (before.is_target != after.is_target)
        return self._sites_of(model, scene, death_key, new), has_changed.mean(dtype=float)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        scene = scene_of(model, self.plan.rule)
        path = self._path_of(model, scene, sites)
        return scene.log_joint(Links.of(path.labels), path.deaths) + running.log_factors(model)

    def value_and_grad(self, function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
        # Forward mode, because the loop along the tracks has no fixed length.
        return forward_value_and_grad(function, position)

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        scope = model.scope.given("value", {labels_site(model): sites[labels_site(model)]})
        shown = {name: value for name, value in sites.items() if name != _DEATHS}
        return {**scope.get("value", model.program.names(None, "deterministic")), **shown}

    def for_start(self) -> "TrackingEngine":
        # Associations mix quickly, so a rough start will do.
        size = max(self.plan.settings.num_particles, MIN_PARTICLES_TO_START // 8)
        return TrackingEngine(self.plan._replace(settings=self.plan.settings._replace(num_particles=size)))

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        check_scene(model)

    def describe(self) -> dict[str, Any]:
        return {**self.plan.describe(), "association_sweeps": self.num_sweeps}
