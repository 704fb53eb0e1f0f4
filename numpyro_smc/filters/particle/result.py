"""What a particle filter returns."""

import functools
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.collapse import (
    LEAST_PARTICLES,
    Clouds,
    continuous,
    ess_of_ancestors,
    refuse,
    rows_behind,
)
from numpyro_smc.filters.particle.running import Earlier, draw_path, feynman_kac_of
from numpyro_smc.filters.result import Contents, Marginals, Result, checked_levels
from numpyro_smc.model.dynamics import Dynamics, Sites, State, continued_path
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import End, copies
from numpyro_smc.particles.lineage import line_of
from numpyro_smc.particles.loop import Settings
from numpyro_smc.particles.resampling import independent, resample
from numpyro_smc.particles.streams import fast_key, for_mesh, later_key
from numpyro_smc.particles.trees import rows_of, voided
from numpyro_smc.particles.weights import normalize, weighted_mean, weighted_quantile, weighted_std

DRAWN_AFRESH = (
    "its cloud collapsed and was drawn afresh, so it does not follow from the one before. Use "
    "smc.forward_backward or smc.backward_sample, which then draw whole paths."
)
# The ESS below which paths come from the standby. Thinning at the start is no chance dip, but has built up.
_FEW_PATHS = 3.0
_FEW_PATHS_AT_START = 20.0
_MAX_DISAGREEMENT = 3.0  # the standard deviation of the log-likelihoods of runs whose paths are pooled
_BATCH_WORK = 10**6  # particles times steps, in runs that are made side by side


class CloudSummaries(Marginals):
    """Summaries of weighted clouds, each a dict by site with a leading time axis.

    Sites with circular support get the circular mean and standard deviation. Their quantiles lie within
    pi of that mean, so that they stay in order, and may leave [-pi, pi].

    A summary raises `ModelError` if some step of it would rest on about one particle.
    """

    particles: dict[str, Array]
    log_weights: Array
    initial_particles: dict[str, Array]
    initial_log_weights: Array
    ess: Any

    @abstractmethod
    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        """By site: its particles and their log-weights."""

    def contents(self) -> Contents:
        arrays: dict[str, Any] = {
            "log_weights": (("time", "particle"), self.log_weights),
            "initial_log_weights": (("particle",), self.initial_log_weights),
            "ess": (("time",), self.ess),
        }
        # A parameter that each particle drew is carried through time, though it is no site of the step.
        clouds = self.initial_particles | self.particles
        return Contents(self.particles.keys(), clouds, arrays=arrays)

    def _summarise(self, statistic: Any, *options: Any) -> dict[str, Array]:
        def summary(name: str, particles: Any, log_weights: Array) -> Any:
            is_circular = name in self.filtered.angles
            return jax.tree.map(lambda leaf: statistic(leaf, log_weights, *options, is_circular), particles)

        return {name: summary(name, *cloud) for name, cloud in self._clouds().items()}

    def mean(self) -> dict[str, Array]:
        """The weighted mean: `{site: (T, ...)}`."""
        return self._summarise(weighted_mean)

    def std(self) -> dict[str, Array]:
        """The weighted standard deviation: `{site: (T, ...)}`."""
        return self._summarise(weighted_std)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Weighted quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        return self._summarise(weighted_quantile, checked_levels(q))


class Standby(NamedTuple):
    """For a filter that the package chose: another, whose paths serve where the result's own would not."""

    settings: Settings
    is_mended: bool  # whether it drew some clouds afresh, so that they have no ancestors
    has_leapt: bool  # whether such a cloud lies beyond the reach of the one before


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class FilterResult(CloudSummaries, Result):
    """The clouds of a particle filter. Row t belongs to row t of the scan's inputs.

    From a step at which no particle is possible onwards, log-weights and log-likelihoods are -inf.

    After `resume` the arrays cover the new rows, `log_likelihood` covers all, and row 0 descends from the
    earlier result's last cloud. With `store_history=False`, `particles`, `log_weights` and `ancestors`
    hold the last row alone, while `mean` and `std` still cover every row.

    :ivar log_likelihood: the log of the likelihood estimate.
    :ivar step_log_likelihood: (T,), the terms of its sum.
    :ivar particles: `{site: (T, N, ...)}`, for the step's latent and deterministic sites.
    :ivar log_weights: (T, N), normalised, before resampling.
    :ivar ancestors: (T, N), indices into row t-1, or into `initial_particles` for row 0.
    :ivar ess: (T,), the effective sample size of each row.
    :ivar resampled: (T,), whether the cloud was resampled before step t.
    :ivar initial_particles: `{site: (N, ...)}`, for the sites drawn before the scan.
    :ivar initial_log_weights: (N,), normalised; not uniform if there is data before the scan.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    particles: dict[str, Array]
    log_weights: Array
    ancestors: Array
    ess: Array
    resampled: Array
    initial_particles: dict[str, Array]
    initial_log_weights: Array
    _is_noiseless: dict[str, Array]  # by latent site of the step, (T,)
    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    _algorithm: str = field(metadata={"static": True})
    _settings: Settings = field(metadata={"static": True})
    _end: End | None = None
    _so_far: tuple[Array, Array] | None = None  # the log-likelihood that `resume` adds to
    _entering: Any = None  # after `resume`, the states (N, ...) before row 0
    _moments: tuple[dict[str, Array], dict[str, Array]] | None = None  # without a history: mean and std
    _function: Any = field(default=None, metadata={"static": True})
    # Why particles can neither be paired nor traced back through their ancestors, if they cannot.
    _obstacle: str | None = field(default=None, metadata={"static": True})
    _angles: tuple[str, ...] = field(default=(), metadata={"static": True})
    _standby: Standby | None = field(default=None, metadata={"static": True})

    def mean(self) -> dict[str, Array]:
        """The weighted mean: `{site: (T, ...)}`."""
        return super().mean() if self._moments is None else dict(self._moments[0])

    def std(self) -> dict[str, Array]:
        """The weighted standard deviation: `{site: (T, ...)}`."""
        return super().std() if self._moments is None else dict(self._moments[1])

    @property
    def angles(self) -> tuple[str, ...]:
        return self._angles

    @property
    def is_resumed(self) -> bool:
        return self._entering is not None

    @property
    def has_paths(self) -> bool:
        return self._obstacle is None

    @property
    def has_history(self) -> bool:
        return self._moments is None

    def describe(self) -> dict[str, Any]:
        return {"algorithm": self._algorithm, **self._settings.describe()}

    def contents(self) -> Contents:
        clouds = super().contents()
        ancestors = (("time", "particle"), self.ancestors)
        lineage: dict[str, Any] = {"ancestors": ancestors, "resampled": (("time",), self.resampled)}
        return clouds._replace(arrays={**clouds.arrays, **lineage}) if self.has_lineage else clouds

    def _failure(self) -> str | None:
        if (ess := np.asarray(self.ess)).all():
            return None
        return (
            f"no particle was possible at step {ess.argmin()}. Check the data and the parameters, or use "
            "more particles"
        )

    def judged_clouds(self) -> Clouds | None:
        """The clouds, unless they are a batch, failed, tiny, or conditional, which is exact at any size."""
        is_conditional = self._end is not None and self._end.slot is not None
        is_tiny = self._settings.num_particles < LEAST_PARTICLES
        if is_conditional or is_tiny or np.ndim(self.ess) != 1 or not np.isfinite(self.log_likelihood):
            return None
        integrated = getattr(self, "conditional_means", ())
        sampled = {name: cloud for name, cloud in self.particles.items() if name not in integrated}
        return Clouds(sampled, self.log_weights, self.step_log_likelihood)

    def collapse(self, row: int | None = None) -> str | None:
        if (clouds := self.judged_clouds()) is None:
            return None
        rows = rows_behind(row, self.num_steps)
        cause = clouds.collapse(self.ess, rows)
        if cause is None and self.num_steps - 1 in rows:
            return clouds.loss_of_values(self._drawn_once(continuous(clouds.particles)))
        return cause

    def _drawn_once(self, names: list[str]) -> list[str]:
        """Those of these sites that no step moves: parameters, or all if the steps have no noise."""
        has_noise = self._is_noiseless or hasattr(self, "conditional_means")
        if not has_noise and continuous(self.initial_particles) and np.any(self.resampled):
            return names
        return [name for name in names if name in self.initial_particles]

    def coalescence(self) -> str | None:
        if (clouds := self.judged_clouds()) is None or not self.has_lineage:
            return None
        ess = ess_of_ancestors(np.asarray(self.log_weights)[-1], self.ancestors)
        subject = "the lines of ancestors have coalesced to"
        # Sites that are integrated out are drawn afresh for each path.
        start = {} if hasattr(self, "conditional_means") else self.initial_particles
        cause = clouds.thinning(ess[1:], range(self.num_steps), subject)
        return cause or clouds.thinning_of_start(start, ess[0], subject)

    def rerun(self, rng_key: Array, num_runs: int) -> Sites:
        """One path (S, T, ...) from each of S new runs, by the standby if any. It raises if they disagree."""
        settings = self._settings if self._standby is None else self._standby.settings
        estimates, paths = _rerun(random.split(rng_key, num_runs), self.model, settings)
        if is_concrete(estimates) and not (spread := float(jnp.std(estimates))) < _MAX_DISAGREEMENT:
            cause = self.coalescence() or "its lines of ancestors coalesce"
            refuse("A sample of paths", f"{cause}, and new runs differ by {spread:.1f} in log-likelihood")
        return paths

    def with_standby(self, settings: Settings, standby: Standby) -> "FilterResult":
        """This result as that of `SIR` with these settings, which can then resume it."""
        return replace(self, _algorithm="SIR", _settings=settings, _standby=standby)

    @property
    def has_standby(self) -> bool:
        """Whether another filter gives the paths where its own are too few."""
        return self._standby is not None

    @property
    def has_lineage(self) -> bool:
        """Whether every particle descends from its ancestor."""
        return self._standby is None or not self._standby.is_mended

    def needs_standby(self, ess: Any) -> bool:
        """Whether another filter should give the paths, if its own have this `ess` (T + 1,) in the clouds."""
        if not self.has_standby or not is_concrete(ess):
            return False
        ess = np.asarray(ess)[int(not continuous(self.initial_particles)) :]
        return bool(ess.min() < _FEW_PATHS or ess[:2].max() < _FEW_PATHS_AT_START)

    @property
    def has_leapt(self) -> bool:
        """Whether some cloud was drawn afresh beyond the reach of the one before."""
        return self._standby is not None and self._standby.has_leapt

    def check_ancestry(self, caller: str) -> None:
        self.check(caller)
        if self.has_leapt:
            raise ModelError(f"{caller} cannot use this result: {DRAWN_AFRESH}")
        if self._obstacle:
            raise ModelError(f"{caller} cannot use this result: {self._obstacle}. Filter with smc.SIR.")

    def known_obstacle(self) -> str | None:
        """Why particles of neighbouring steps cannot be paired, as far as the run itself has shown."""
        obstacle = self._obstacle or self.model.structure.obstacle
        if obstacle or not is_concrete(self):
            return obstacle
        for name, flags in self._is_noiseless.items():
            if np.any(flags):
                return (
                    f"site {name!r} has none at step {np.argmax(flags)}, where its scale is zero or its "
                    "covariance singular. Put some noise on every part of it"
                )
        return None

    def noiseless_sites(self) -> dict[str, Array]:
        """By latent site of the step: whether a live particle was ever drawn with no density."""
        return {name: flags.any() for name, flags in self._is_noiseless.items()}

    def start_for(self, algorithm: str, settings: Settings, is_valid: Any) -> Earlier:
        """What a resumed run takes over, if its filter is like the one that gave this result."""
        old, new = ((one.num_particles, one.sampler, one.proposal) for one in (self._settings, settings))
        if old != new or algorithm != self._algorithm:
            raise ModelError(
                f"resume needs a filter like the one that gave the result: smc.{self._algorithm} with "
                f"num_particles={self._settings.num_particles}, and the same options."
            )
        assert self._end is not None and self._so_far is not None
        return Earlier(self._end, self._so_far, is_valid)

    def first_carries(self, dynamics: Dynamics) -> dict[int, Array]:
        """The carries (N, ...) of the cloud before row 0."""
        if self.is_resumed:
            return self._entering.carry
        first = jax.vmap(dynamics.first_state, axis_size=self._settings.num_particles)
        return first(self.initial_particles).carry

    def completed(self, first: Array, rows: Sites) -> Sites:
        """One path with its deterministic sites, from its rows (T, ...) and its place in the first cloud."""
        path = rows_of(self.initial_particles, first) | rows
        if self.is_resumed:
            return continued_path(self.model, rows_of(self._entering.carry, first), path)
        return Dynamics(self.model).with_deterministic(path)

    def path_key(self, rng_key: Array) -> Array:
        """A key for drawing paths. It has a stream of its own, in case the filter had the same key."""
        with for_mesh(self._settings.mesh):
            return fast_key(later_key(rng_key, 2**30))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        if not self.has_lineage:
            return self.rerun(rng_key, num_samples)
        self.check_ancestry("ancestral_sample")
        return _follow_ancestors(rng_key, self.with_origin(None), num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        assert self._end is not None
        resample_key, pick_key, state_key = random.split(key, 3)
        survivors = resample(resample_key, normalize(self.log_weights[-1]).offspring, "systematic")
        picked = survivors[random.randint(pick_key, (num_samples,), 0, len(survivors))]
        sampler = feynman_kac_of(self.model, None, self._settings)
        return sampler.draw_states(state_key, copies(self._end.state, picked, sampler.particle_axis))

    def draw_parameters(self, key: Array, num_samples: int) -> Sites:
        weights = np.exp(np.asarray(self.log_weights[-1]))
        picked = random.choice(key, len(weights), (num_samples,), p=weights)
        drawn = self.ending().drawn
        return {name: clouds[-1][picked] for name, clouds in self.particles.items() if name in drawn}

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        self._check_has_history("This summary")
        return {name: (particles, self.log_weights) for name, particles in self.particles.items()}

    def __repr__(self) -> str:
        return (
            f"FilterResult({self._algorithm}, sites={list(self.particles)}, "
            f"(steps, particles)={(*jnp.shape(self.ess), self._settings.num_particles)}, "
            f"log_likelihood={self.log_likelihood})"
        )


@functools.partial(jax.jit, static_argnames="num_samples")
def _follow_ancestors(rng_key: Array, filtered: FilterResult, num_samples: int) -> Sites:
    particles = {name: filtered.particles[name] for name in filtered.model.path_sites}

    def path(last: Array) -> Sites:
        first, line = line_of(last, filtered.ancestors)
        return filtered.completed(first, rows_of(particles, (jnp.arange(len(line)), line)))

    offspring = normalize(filtered.log_weights[-1]).offspring
    paths = jax.vmap(path)(independent(filtered.path_key(rng_key), offspring, (num_samples,)))
    return voided(paths, ~jnp.isfinite(filtered.log_likelihood))


@functools.partial(jax.jit, static_argnames="settings")
def _rerun(keys: Array, model: StateSpace, settings: Settings) -> tuple[Array, Sites]:
    # The runs of a batch share their fits, if they have any. A second size of batch would compile again.
    most = max(_BATCH_WORK // (settings.num_particles * model.program.num_steps), 1)
    batch_size = max(size for size in range(1, min(most, len(keys)) + 1) if len(keys) % size == 0)
    estimates, paths = lax.map(
        functools.partial(draw_path, model, None, settings), keys, batch_size=batch_size
    )
    return estimates, jax.vmap(Dynamics(model).with_deterministic)(paths)
