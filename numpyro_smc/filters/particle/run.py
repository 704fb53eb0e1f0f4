"""`ParticleRun`: the clouds of one run of a particle filter, and what can be drawn from them."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.collapse import (
    LEAST_PARTICLES,
    CloudTests,
    continuous,
    ess_of_ancestors,
    refuse,
    rows_behind,
)
from numpyro_smc.filters.marginals import STATIC, Contents, Filtered, Marginals
from numpyro_smc.model.dynamics import Dynamics, Sites, State, continued_path
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import End, copies
from numpyro_smc.particles.lineage import line_of
from numpyro_smc.particles.resampling import independent, resample
from numpyro_smc.particles.streams import fast_key, for_mesh, later_key
from numpyro_smc.particles.trees import rows_of, voided
from numpyro_smc.particles.weights import normalize, weighted_mean, weighted_quantile, weighted_std

if TYPE_CHECKING:
    from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm

DRAWN_AFRESH = (
    "its cloud collapsed and was drawn afresh, so it does not follow from the one before. Use "
    "smc.forward_backward or smc.backward_sample, which then draw whole paths."
)
# The ESS below which paths come from the standby. Thinning at the start is no chance dip, but has built up.
_FEW_PATHS = 3.0
_FEW_PATHS_AT_START = 20.0
_MAX_DISAGREEMENT = 3.0  # the standard deviation of the log-likelihoods of runs whose paths are pooled
_BATCH_WORK = 10**6  # particles times steps, in runs that are made side by side
_STREAM_OF_PATHS = 2**30  # No run has so many steps, so the filter has not used this stream of its key.


class WeightedClouds(Marginals):
    """Marginals that are N weighted particles for each row, from a filter or a smoother."""

    particles: Sites
    log_weights: Array
    initial_particles: Sites
    initial_log_weights: Array
    ess: Any

    @abstractmethod
    def clouds(self) -> dict[str, tuple[Any, Array]]:
        """Return each site's particles with their log-weights."""

    def contents(self) -> Contents:
        arrays: dict[str, Any] = {
            "log_weights": (("time", "particle"), self.log_weights),
            "initial_log_weights": (("particle",), self.initial_log_weights),
            "ess": (("time",), self.ess),
        }
        # A parameter that each particle drew is carried through time, though it is no site of the step.
        return Contents(self.particles.keys(), self.initial_particles | self.particles, arrays=arrays)

    def _summarise(self, statistic: Callable[..., Array], *options: Array) -> Sites:
        def summary(name: str, particles: Any, log_weights: Array) -> Any:
            is_circular = name in self.filtered.angles
            return jax.tree.map(lambda leaf: statistic(leaf, log_weights, *options, is_circular), particles)

        return {name: summary(name, *cloud) for name, cloud in self.clouds().items()}

    def mean(self) -> Sites:
        return self._summarise(weighted_mean)

    def std(self) -> Sites:
        return self._summarise(weighted_std)

    def quantile(self, q: Array) -> Sites:
        return self._summarise(weighted_quantile, q)


class Standby(NamedTuple):
    """For a filter that the package chose: another, whose paths serve where the run's own would not."""

    algorithm: "ParticleAlgorithm"
    is_mended: bool  # Whether it drew some clouds afresh, so that they have no ancestors.
    has_leapt: bool  # Whether such a cloud lies beyond the reach of the one before.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class ParticleRun(WeightedClouds, Filtered):
    """The clouds of a particle filter. `FilterResult` describes the fields that users see.

    :ivar is_noiseless: for each latent site of the step (T,), whether a live particle had no density.
    :ivar end: the last cloud, from which `resume` goes on.
    :ivar so_far: the log-likelihood that `resume` adds to, and what rounding took off it.
    :ivar entering: after `resume`, the states (N, ...) before row 0.
    :ivar moments: the means and standard deviations of all rows, if only the last cloud was kept.
    :ivar obstacle: why particles can neither be paired nor traced through their ancestors, if they cannot.
    :ivar angles: the sites with circular support.
    """

    algorithm: "ParticleAlgorithm" = field(metadata=STATIC)
    particles: Sites
    log_weights: Array
    ancestors: Array
    ess: Array
    resampled: Array
    initial_particles: Sites
    initial_log_weights: Array
    is_noiseless: Sites
    end: End
    so_far: tuple[Array, Array]
    entering: Any = None
    moments: tuple[Sites, Sites] | None = None
    obstacle: str | None = field(default=None, metadata=STATIC)
    angles: tuple[str, ...] = field(default=(), metadata=STATIC)
    standby: Standby | None = field(default=None, metadata=STATIC)

    def clouds(self) -> dict[str, tuple[Any, Array]]:
        self.check_has_history("This summary")
        return {name: (particles, self.log_weights) for name, particles in self.particles.items()}

    def mean(self) -> Sites:
        return super().mean() if self.moments is None else dict(self.moments[0])

    def std(self) -> Sites:
        return super().std() if self.moments is None else dict(self.moments[1])

    def contents(self) -> Contents:
        contents = super().contents()
        if not self.has_lineage:
            return contents
        lineage: dict[str, Any] = {
            "ancestors": (("time", "particle"), self.ancestors),
            "resampled": (("time",), self.resampled),
        }
        return contents._replace(arrays={**contents.arrays, **lineage})

    def circular_sites(self) -> tuple[str, ...]:
        return self.angles

    @property
    def is_resumed(self) -> bool:
        return self.entering is not None

    @property
    def has_paths(self) -> bool:
        return self.obstacle is None

    @property
    def has_history(self) -> bool:
        return self.moments is None

    @property
    def has_lineage(self) -> bool:
        """Whether every particle descends from its ancestor."""
        return self.standby is None or not self.standby.is_mended

    @property
    def has_leapt(self) -> bool:
        """Whether some cloud was drawn afresh beyond the reach of the one before."""
        return self.standby is not None and self.standby.has_leapt

    @property
    def integrated_sites(self) -> tuple[str, ...]:
        """The sites that are integrated out, so that their particles are only draws for show."""
        return ()

    # Whether the clouds can be trusted.

    def failure(self) -> str | None:
        ess = np.asarray(self.ess)
        if ess.all():
            return None
        return (
            f"no particle was possible at step {ess.argmin()}. Check the data and the parameters, or use "
            "more particles"
        )

    def cloud_tests(self) -> CloudTests | None:
        """Return tests of the clouds, unless those are a batch, failed, tiny, or conditional and so exact."""
        is_conditional = self.end.slot is not None
        is_tiny = self.algorithm.num_particles < LEAST_PARTICLES
        if is_conditional or is_tiny or np.ndim(self.ess) != 1 or not np.isfinite(self.log_likelihood):
            return None
        sampled = {name: cloud for name, cloud in self.particles.items() if name not in self.integrated_sites}
        return CloudTests(sampled, self.log_weights, self.step_log_likelihood)

    def collapse(self, row: int | None = None) -> str | None:
        tests = self.cloud_tests()
        if tests is None:
            return None
        rows = rows_behind(row, self.num_steps)
        cause = tests.collapse(self.ess, rows)
        if cause is None and self.num_steps - 1 in rows:
            return tests.loss_of_values(self._drawn_once(continuous(tests.particles)))
        return cause

    def _drawn_once(self, names: list[str]) -> list[str]:
        """Return those of these sites that no step moves: parameters, or all if the steps have no noise."""
        has_noise = self.is_noiseless or not self.algorithm.capabilities.draws_states
        if not has_noise and continuous(self.initial_particles) and np.any(self.resampled):
            return names
        return [name for name in names if name in self.initial_particles]

    def coalescence(self) -> str | None:
        tests = self.cloud_tests()
        if tests is None or not self.has_lineage:
            return None
        ess = ess_of_ancestors(np.asarray(self.log_weights)[-1], self.ancestors)
        subject = "the lines of ancestors have coalesced to"
        # Sites that are integrated out are drawn afresh for each path.
        start = self.initial_particles if self.algorithm.capabilities.draws_states else {}
        cause = tests.thinning(ess[1:], range(self.num_steps), subject)
        return cause or tests.thinning_of_start(start, ess[0], subject)

    def needs_standby(self, ess: np.ndarray) -> bool:
        """Tell whether the standby should give the paths, if this run's own have this `ess` (T + 1,)."""
        if self.standby is None:
            return False
        ess = ess if continuous(self.initial_particles) else ess[1:]
        return bool(ess.min() < _FEW_PATHS or ess[:2].max() < _FEW_PATHS_AT_START)

    def check_ancestry(self, caller: str) -> None:
        """Raise unless the particles' lines of ancestors are paths of the model."""
        if self.has_leapt:
            raise ModelError(f"{caller} cannot use this result: {DRAWN_AFRESH}")
        if self.obstacle:
            raise ModelError(f"{caller} cannot use this result: {self.obstacle}. Filter with smc.SIR.")

    def known_obstacle(self) -> str | None:
        """Say why particles of neighbouring steps cannot be paired, as far as the run itself has shown."""
        obstacle = self.obstacle or self.model.structure.obstacle
        if obstacle or not is_concrete(self):
            return obstacle
        for name, flags in jax.device_get(self.is_noiseless).items():  # A caller may be tracing.
            if flags.any():
                return (
                    f"site {name!r} has none at step {flags.argmax()}, where its scale is zero or its "
                    "covariance singular. Put some noise on every part of it"
                )
        return None

    # Draws.

    def first_carries(self, dynamics: Dynamics) -> dict[int, Array]:
        """Return the carries (N, ...) of the cloud before row 0."""
        if self.is_resumed:
            return self.entering.carry
        first = jax.vmap(dynamics.first_state, axis_size=self.algorithm.num_particles)
        return first(self.initial_particles).carry

    def completed(self, first: Array, rows: Sites) -> Sites:
        """Return a path with its deterministic sites, from its rows and its place in the first cloud."""
        path = rows_of(self.initial_particles, first) | rows
        if self.is_resumed:
            return continued_path(self.model, rows_of(self.entering.carry, first), path)
        return Dynamics(self.model).with_deterministic(path)

    def path_key(self, rng_key: Array) -> Array:
        """Return a key for drawing paths. It has a stream of its own, in case the filter had the same key."""
        with for_mesh(self.algorithm.mesh):
            return fast_key(later_key(rng_key, _STREAM_OF_PATHS))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        if not self.has_lineage:
            return self.rerun(rng_key, num_samples)
        self.check_ancestry("ancestral_sample")
        return _follow_ancestors(rng_key, self, num_samples)

    def rerun(self, rng_key: Array, num_runs: int) -> Sites:
        """Draw one path from each of S new runs, by the standby if there is one. Raise if they disagree."""
        algorithm = self.algorithm if self.standby is None else self.standby.algorithm

        def cause() -> str:
            return self.coalescence() or "its lines of ancestors coalesce"

        return paths_of_new_runs(rng_key, num_runs, self.model, algorithm, cause)

    def draw_last(self, key: Array, num_samples: int) -> State:
        resample_key, pick_key, state_key = random.split(key, 3)
        survivors = resample(resample_key, normalize(self.log_weights[-1]).offspring, "systematic")
        picked = survivors[random.randint(pick_key, (num_samples,), 0, len(survivors))]
        sampler = self.algorithm.sampler(self.model, None)
        return sampler.draw_states(state_key, copies(self.end.state, picked, sampler.particle_axis))

    def draw_parameters(self, key: Array, num_samples: int) -> Sites:
        weights = np.exp(np.asarray(self.log_weights[-1]))
        picked = random.choice(key, len(weights), (num_samples,), p=weights)
        drawn = self.model.drawn
        return {name: clouds[-1][picked] for name, clouds in self.particles.items() if name in drawn}


@functools.partial(jax.jit, static_argnames="num_samples")
def _follow_ancestors(rng_key: Array, filtered: ParticleRun, num_samples: int) -> Sites:
    particles = {name: filtered.particles[name] for name in filtered.model.path_sites}

    def path(last: Array) -> Sites:
        first, line = line_of(last, filtered.ancestors)
        return filtered.completed(first, rows_of(particles, (jnp.arange(len(line)), line)))

    offspring = normalize(filtered.log_weights[-1]).offspring
    paths = jax.vmap(path)(independent(filtered.path_key(rng_key), offspring, (num_samples,)))
    return voided(paths, ~jnp.isfinite(filtered.log_likelihood))


def paths_of_new_runs(
    rng_key: Array, num_runs: int, model: StateSpace, algorithm: Algorithm, cause: Callable[[], str]
) -> Sites:
    """Draw one path from each of S new runs. If their estimates disagree, raise with what `cause` finds."""
    estimates, paths = _rerun(random.split(rng_key, num_runs), model, algorithm)
    spread = float(jnp.std(estimates)) if is_concrete(estimates) else 0.0
    if not spread < _MAX_DISAGREEMENT:
        refuse("A sample of paths", f"{cause()}, and new runs differ by {spread:.1f} in log-likelihood")
    return paths


@jax.jit
def _rerun(keys: Array, model: StateSpace, algorithm: Algorithm) -> tuple[Array, Sites]:
    # The runs of a batch share their fits, if they have any. A second size of batch would compile again.
    most = max(_BATCH_WORK // ((algorithm.size or 1) * model.program.num_steps), 1)
    batch_size = max(size for size in range(1, min(most, len(keys)) + 1) if len(keys) % size == 0)
    estimates, paths = lax.map(lambda key: algorithm.draw_path(model, key), keys, batch_size=batch_size)
    return estimates, jax.vmap(Dynamics(model).with_deterministic)(paths)
