"""Maximum likelihood by iterated filtering, which needs only to simulate the states."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.choosing.auto_filter import Auto
from numpyro_smc.compiling import compiled
from numpyro_smc.errors import ModelError, positive_count, quoted
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.online.perturbed import perturbed_pass, rows_with_data
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.series import BySeries, of_one_series
from numpyro_smc.learning.convergence import judge_by_values
from numpyro_smc.learning.estep.smoothers import Failure
from numpyro_smc.learning.learner import Estimation, HistoryRow, Termination
from numpyro_smc.learning.panel import coordinates_read, panel_pass
from numpyro_smc.learning.problem import Problem, first_position, values_at
from numpyro_smc.learning.profile.estimator import ProfilingLearner
from numpyro_smc.learning.profile.points import Climb
from numpyro_smc.learning.scoring import Scorer, averaged, run_all
from numpyro_smc.learning.starts import is_real, prior_draws
from numpyro_smc.model.parameters import spread_of
from numpyro_smc.model.tracing.data import by_site

# Distances along a coordinate are in units that `IteratedFiltering._starts` finds.
_WALK = 0.4  # By default, all steps of the first pass together have this standard deviation.
_SCATTER = 1.5  # The other starts lie at most this far from the first.
_PEAK_WIDTHS = 2.0  # Where there are several peaks, a unit is at most so many widths of the highest.
_NUM_STARTS = 4  # A few starts show whether the ends agree, and each costs a whole run.
_HOPELESS_PASSES = 5  # A run is given up if every start fails in so many passes from the first.
_AVERAGED_PART = 10  # A start ends at its swarm's average over the last tenth of the passes.


class _Walk(NamedTuple):
    """The way that the swarms of R starts went, in K passes."""

    ends: np.ndarray  # (R, d)
    means: list[np.ndarray]  # K + 1 of (R, d), beginning with the starts
    heights: list[np.ndarray]  # K of (R,): the log-likelihood of the perturbed model
    units: np.ndarray  # (d,)


class IteratedFiltering(ProfilingLearner):
    """Maximises the likelihood by iterated filtering (IF2), when `run(rng_key, *args, **kwargs)` is called.

    Each particle has parameters of its own, which take a random walk in unconstrained space. Every pass over
    the data starts from the swarm that the last one left, with smaller steps, so that selection draws the
    swarm to the maximum. That needs no transition density and no gradient.

    Fresh filters then score where each start ended. The best is the estimate, and the result's `starts` has
    them all. Further filters around the estimate decide whether it has `converged`.

    :param filter: `SIR` with no model. By default it is chosen as by `AutoFilter`, with at least 1,000
        particles, and an exact filter does the scoring if there is one. Each start has so many particles,
        and they visit independent series in turn.
    :param init_params: where to start, or a list with one such dict for each start. A parameter that is not
        named starts as in `EM` the first time, and otherwise at a draw from its prior, near that value.
    :param num_starts: the number of starts, by default 4, unless `init_params` is a list.
    :param scale: the standard deviation of the first pass's steps, of which there is one for each row with
        data: a number, or `{site: number or array}` for some of the parameters. By default it is
        0.4 / sqrt(rows). For a parameter on the whole real line that is multiplied by the size of its start,
        or 1 if that is more, or its prior's spread if that is less.
    :param cooling: the last pass's scale, as a fraction of the first one's. It falls geometrically.
    :param max_iterations: the number of passes, all of which are made.
    :param num_replicates: how many fresh filters score each start.
    :param tolerance: the run has converged if the log-likelihood is at most this far below a local maximum.

    The other options are those of `EM`.

    Reference: Ionides, Nguyen, Atchade, Stoev and King, Inference for Dynamic and Latent Variable Models via
    Iterated, Perturbed Bayes Maps.
    """

    _needs_particles = True

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        filter: Filter | None = None,
        init_params: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        num_starts: int | None = None,
        scale: float | Mapping[str, Any] | None = None,
        cooling: float = 0.1,
        max_iterations: int = 100,
        num_replicates: int = 16,
        tolerance: float = 0.5,
        progress_bar: bool = True,
    ) -> None:
        listed: Any = init_params
        if not isinstance(listed, list | tuple):
            count = positive_count("num_starts", _NUM_STARTS if num_starts is None else num_starts)
            listed = [listed] * count
        elif not listed or num_starts not in (None, len(listed)):
            raise ValueError(
                f"init_params lists {len(listed)} starts. List one for each, and omit num_starts."
            )
        super().__init__(
            model,
            filter,
            listed[0],
            params,
            initial_state,
            use_prior=False,
            max_iterations=max_iterations,
            progress_bar=progress_bar,
        )
        scales: Iterable[Any] = scale.values() if isinstance(scale, Mapping) else [scale]
        if scale is not None and not all(np.all(np.isfinite(one) & (np.asarray(one) > 0)) for one in scales):
            raise ValueError(f"scale must be positive, not {scale}. To fix a parameter, use params={{...}}.")
        if not (0 < cooling <= 1 and 0 < tolerance < np.inf):
            raise ValueError(
                f"cooling must lie in (0, 1] and tolerance be positive, not {cooling}, {tolerance}."
            )
        if positive_count("num_replicates", num_replicates) < 2:
            raise ValueError("A standard error needs num_replicates of at least 2.")
        self.starts = [by_site(one) for one in listed]
        self.scale = scale
        self.cooling = cooling
        self.num_replicates = num_replicates
        self.tolerance = tolerance

    def _check_filter(self, algorithm: Algorithm) -> None:
        if not (algorithm.capabilities.is_plain or isinstance(algorithm, Auto)):
            raise ValueError(
                f"IteratedFiltering takes smc.SIR, with a proposal if you like, not {algorithm.name}. "
                "With an exact filter, use smc.MaximumLikelihood."
            )

    def _walk(self, fit: Estimation) -> _Walk:
        """Make all the passes from every start."""
        problem = fit.problem
        prior_key, walk_key, _ = random.split(fit.key, 3)
        is_panel = isinstance(fit.algorithm, BySeries)
        algorithm = of_one_series(fit.algorithm)
        assert isinstance(algorithm, ParticleAlgorithm)
        has_data = rows_with_data(problem.model)
        starts, units = self._starts(fit, prior_key)
        scale = self._scale(fit, _WALK * units, 1 + has_data[:-1].sum())
        is_read = coordinates_read(problem, algorithm, starts[0], units) if is_panel else None
        swarms = np.repeat(starts[:, None], algorithm.num_particles, 1)
        # A batch would resample and perturb at every step, which only an accelerator makes up for.
        is_batched = jax.default_backend() != "cpu" and not algorithm.mesh
        groups = np.arange(len(starts)).reshape((1, -1) if is_batched else (-1, 1))
        means = [starts]
        heights = []
        for iteration, share in enumerate(np.geomspace(1, self.cooling, self.max_iterations)):
            common = problem, algorithm, walk_key, iteration, share * scale, has_data, is_read
            calls = [(*common, group, swarms[group]) for group in groups]
            passes = run_all(_iterate, calls, problem, fit.algorithm)
            swarms, height = (np.concatenate(parts) for parts in zip(*passes, strict=True))
            means.append(swarms.mean(1, float))
            heights.append(np.asarray(height, float))
            if np.isneginf(heights).all() and iteration + 1 in (_HOPELESS_PASSES, self.max_iterations):
                fit.rows.clear()
                raise Failure("Every particle became impossible in every pass. More particles may help.")
            # The leader so far is recorded, so that an interrupted run has an estimate.
            fit.record(means[-2][heights[-1].argmax()], log_likelihood=heights[-1].max())
        num_averaged = max(self.max_iterations // _AVERAGED_PART, 1)
        return _Walk(np.mean(means[-num_averaged:], 0), means, heights, units)

    def _climb(self, fit: Estimation) -> Climb:
        return Climb(self._walk(fit).ends)

    def _learn(self, fit: Estimation) -> Termination:
        problem = fit.problem
        *_, fresh_key = random.split(fit.key, 3)
        fresh = Scorer(problem, fit.scoring_algorithm, fresh_key)
        fresh.compile_ahead(fit.usual_start)
        ends, means, heights, units = self._walk(fit)
        replicates = fresh.replicates(ends, self.num_replicates)
        scores, errors = averaged(replicates)
        best = int(scores.argmax())
        fit.rows = [
            HistoryRow(at[best], {"log_likelihood": one[best]})
            for at, one in zip(means, heights, strict=False)
        ]
        fit.record(ends[best], log_likelihood=float(scores[best]))
        fit.starts = jax.tree.map(
            lambda *column: np.stack(column), *(values_at(problem, end) for end in ends)
        )
        fit.starts |= {"log_likelihood": scores, "log_likelihood_error": errors}
        state = (
            f"After {self.max_iterations} iterations the best of {len(ends)} starts has a log-likelihood of "
            f"{scores[best]:.2f}, with a standard error of {errors[best]:.2g}."
        )
        convergence = judge_by_values(fresh, fresh.rng, ends[best], _WALK * units / 4, self.tolerance)
        if convergence.gap <= self.tolerance:
            return Termination(True, f"{state} That is at most {convergence.gap:.2g} below a local maximum.")
        if convergence.doubt or convergence.observed is None:
            return Termination(
                False, f"{state} There {convergence.doubt}. Use more particles, or a proposal."
            )
        remedy = "Go on from init_params=result.params, with more iterations or particles, or another scale."
        if convergence.gap < np.inf:
            return Termination(
                False, f"{state} That may be {convergence.gap:.2g} below the maximum. {remedy}"
            )
        flat = problem.flattest(convergence.observed)
        return Termination(
            False,
            f"{state} The likelihood shows no peak there in {quoted(flat)}, which may be unidentified, on "
            f"the edge of its support, or still far from the maximum. {remedy}",
        )

    def _starts(self, fit: Estimation, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts (R, d), and a distance along each coordinate that is probably not small."""
        problem = fit.problem
        start = fit.start
        first = start.position
        # A point of a profile begins near its maximum, so one swarm will do.
        listed = [{}] if fit.held else self.starts
        starts = np.array([first, *(first_position(problem, one) for one in listed[1:])])
        are_given = [problem.space.by_coordinate(dict.fromkeys(given, 1)) > 0 for given in listed]
        # Along a coordinate with several peaks, all starts that are free to do so begin on the highest.
        for row, is_given in zip(starts, are_given, strict=True):
            follows_first = np.isfinite(start.widths) & ~is_given
            row[follows_first] = first[follows_first]
        draws, spread = jax.device_get(_from_prior(problem, key, first))
        sizes = np.maximum(np.abs(starts).mean(0), 1)
        lengths = np.fmin(sizes, spread)
        if fit.steps is not None:
            # A tight prior must not keep a profile's swarm from the maximum.
            lengths = np.maximum(lengths, fit.steps)
        units = np.where(is_real(problem), lengths, 1.0)
        # Longer steps would lose a narrow peak.
        units = np.minimum(units, _PEAK_WIDTHS * start.widths)
        # The other starts move towards draws from the prior, by at most `_SCATTER` units.
        for number in range(1, len(starts)):
            away = np.nan_to_num(draws[number % len(draws)] - first)
            limited = _SCATTER * units * np.tanh(away / _SCATTER / units)
            starts[number] += np.where(are_given[number], 0.0, limited)
        return starts, units

    def _scale(self, fit: Estimation, default: np.ndarray, num_steps: int) -> np.ndarray:
        """Return the standard deviation (d,) of all steps of the first pass together."""
        problem = fit.problem
        if isinstance(self.scale, Mapping):
            given = self.scale
        else:
            given = dict.fromkeys(problem.names, self.scale or 0)
        unknown = [name for name in given if name not in (*problem.names, fit.held)]
        if unknown:
            raise ModelError(
                f"scale names {quoted(unknown)}, but the parameters are {quoted(problem.names)}."
            )
        chosen = problem.space.by_coordinate(given) * np.sqrt(num_steps)
        return np.where(chosen > 0, chosen, default)


def _from_prior(problem: Problem, key: Array, first: np.ndarray) -> tuple[Array, Array]:
    """Draw positions (S, d), and return them with their spread, which is NaN for a `numpyro.param`."""
    draws = prior_draws(problem, key, first)
    return draws, _spread(draws)


@compiled(is_brief=True)
def _spread(draws: Array) -> Array:
    return jnp.where(jnp.ptp(draws, 0) > 0, spread_of(draws), jnp.nan)


@compiled()
def _iterate(
    problem: Problem,
    algorithm: ParticleAlgorithm,
    key: Array,
    iteration: int,
    scale: Array,
    has_data: Array,
    is_read: Array | None,
    numbers: Array,
    swarms: Array,
) -> tuple[Array, Array]:
    """Make one pass for the starts with these numbers. Return their swarms (R, N, d) and log-likelihoods."""

    def one(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        number, swarm = inputs
        own_key = random.fold_in(random.fold_in(key, iteration), number)
        if is_read is not None:
            return panel_pass(problem, algorithm, own_key, swarm, scale, has_data, is_read)
        return perturbed_pass(problem.space, algorithm, own_key, swarm, scale, has_data)

    return lax.map(one, (numbers, swarms), batch_size=len(swarms) if len(swarms) > 1 else None)
