"""The cloud of parameters: weighing it by each step, tempering a step that is too informative, and moving it.

While step t is being weighed, the cloud's target is

    p(theta) p(y_1, ..., y_{t-1} | theta) p(y_t | y_1, ..., y_{t-1}, theta)^power,

with each particle's filter giving the likelihoods. The power rises from 0 to 1, each time as far as halves
the effective sample size. Whenever it stops short of 1, the cloud is resampled and moved by PMMH.

A particle is a position with all the random numbers of its filter, so every weight and ratio below is exact
on that larger space, however noisy the filter is. The filters may have run ahead of the step that is being
weighed. What they found there goes along with the particle, and counts when its turn comes.

Reference: Chopin, Jacob and Papaspiliopoulos, SMC^2: An Efficient Algorithm for Sequential Analysis of State
Space Models.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.sharding import Mesh
from scipy import special

from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles import metropolis
from numpyro_smc.particles.resampling import systematic_draws
from numpyro_smc.particles.sharding import spread
from numpyro_smc.particles.sizing import growth_for
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.smc2.filters import Filters

FilterStates = Any  # a pytree with the state of each particle's filter, (N, ...), or None before any has run

# Tempering.
_ESS_SHARE = 0.5  # of the cloud, to which one rise of the power may bring the effective sample size
_LOG_POWER_RANGE = 200  # A rise is sought down to e^-200 of what is left, for the sake of vague priors.
_NUM_BISECTIONS = 20  # They find it to 0.02%.

# The number of moves, by the correlation between the positions before and after them.
_MIXED = 0.25  # Below this the moves stop.
_UNMIXED = 0.8  # If they end above this, the user is warned.
_MOVES_PER_ROUND = 40
_LEAST_PROGRESS = 0.05  # in that correlation, for which a round of moves earns another
_MAX_MOVES = 400
_LEAST_DISTINCT_SHARE = 0.1  # A cloud has collapsed if its distinct positions are fewer than this share,
_LEAST_DISTINCT = 20  # and fewer than this number.

# The filters' number of particles.
_LOW_ACCEPTANCE = 0.15  # Below this rate it is worth a run of the filters to measure their noise.
_MAX_NOISE = 2.5  # the variance of a filter's log-likelihood. PMMH is most efficient between 1 and 3.
_WANTED_NOISE = 1.25  # the variance that larger filters aim for

# The proposal.
_DEGREES = 6  # of freedom of the Student t, whose tails should be heavier than the posterior's
_FIRST_INDEPENDENT_SHARE = 0.8  # of the moves. It is high because a whole cloud usually gives a good fit.
_SHARE_LIMITS = 0.1, 0.9  # Neither kind of move is given up, so that each goes on being measured.
_LONGEST_STEP = 2.4  # over sqrt(d), in standard deviations: the walk's best step for a Gaussian target
_SHORTEST_STEP_SHARE = 0.1  # Each step is a uniform share of that, from this up, for targets that are not.
_LEAST_HALF_WEIGHT = 0.1  # A half of the cloud with less weight is too poor to fit, and the whole serves.
_RIDGE = 1e-9  # on a covariance's diagonal, so that its Cholesky factor exists in double precision
_LEAST_RELATIVE_VARIANCE = 1e-12  # of a coordinate's mean square: about the rounding of single precision
_LEAST_VARIANCE = 1e-30  # for a coordinate that is zero in all particles


class TooNoisy(Exception):
    """The filters need more particles. The argument says how many times as many."""


class ParameterParticles(NamedTuple):
    """The N particles of a cloud, as NumPy arrays."""

    positions: np.ndarray  # (N, d): the parameters, unconstrained
    params: Any  # (N, ...): the same constrained, as a dict by site
    log_prior: np.ndarray  # (N,): the density of the positions
    past: np.ndarray  # (N,): the log-likelihood of the steps that have been weighed
    ahead: np.ndarray  # (N, H): that of each later step which the filter has taken

    def log_target(self, power: float) -> np.ndarray:
        """Return the log-density (N,) of the target in which the next step's likelihood has this power."""
        return self.log_prior + self.past + power * self.ahead[:, 0]


class SavedCloud(NamedTuple):
    """A cloud between two chunks of data."""

    particles: ParameterParticles
    states: FilterStates
    log_weights: np.ndarray  # (N,), normalised
    log_evidence: float  # of all the steps so far


def ess_of_logs(log_weights: np.ndarray) -> np.ndarray:
    """Return the effective sample size, (sum w)^2 / sum w^2, along the last axis."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / np.square(weights).sum(-1)


class ParameterCloud:
    """A cloud of `size` particles from the prior, or as they were `saved` after `time` steps.

    It lives on the host and changes in place, because the number of its moves depends on the data.

    :param can_grow: whether it may raise `TooNoisy`, to be started again with larger filters.
    :ivar accept_prob: the mean acceptance probability of the last move.
    :ivar has_mixed: whether the moves after every resampling made the particles forget where they were.
    :ivar has_collapsed: whether they ever left only a few distinct positions.
    """

    def __init__(
        self, filters: Filters, size: int, can_grow: bool, saved: SavedCloud | None, time: int
    ) -> None:
        self.filters = filters
        self.rng = filters.rng
        self.size = size
        self.can_grow = can_grow
        self.time = time
        self.has_mixed = True
        self.accept_prob = np.nan
        self.has_collapsed = False
        self.prior_draws: np.ndarray | None = None
        if saved is None:
            positions = np.asarray(_from_prior(filters.models[0], self.rng.integers(2**31), size))
            self.prior_draws = positions
            params, log_prior = self._constrained(positions)
            particles = ParameterParticles(positions, params, log_prior, np.zeros(size), np.zeros((size, 0)))
            log_weights = np.where(log_prior > -np.inf, -np.log(size), -np.inf)
            saved = SavedCloud(particles, None, log_weights, 0.0)
        self.particles = saved.particles
        self.states = saved.states
        self.log_weights = saved.log_weights
        self.log_evidence = saved.log_evidence

    def saved(self) -> SavedCloud:
        """Return all that a later chunk needs to go on from here."""
        return SavedCloud(self.particles, self.states, self.log_weights, self.log_evidence)

    def advance(self) -> None:
        """Weigh by one more step. If no particle can explain it, `log_evidence` becomes -inf."""
        if not self.particles.ahead.size:
            end = self.filters.horizon(self.time)
            self.states, ahead = self.filters.run(
                self.particles.params, self.size, self.states, self.time, end
            )
            self.particles = self.particles._replace(ahead=ahead)
        power = 0.0
        while power < 1:
            terms = self.particles.ahead[:, 0]
            if np.isneginf(self.log_weights + terms).all():
                self.log_evidence = -np.inf
                return
            rise = self._bearable_rise(terms, 1 - power)
            log_total = special.logsumexp(self.log_weights + rise * terms)
            self.log_weights = self.log_weights + rise * terms - log_total
            self.log_evidence = self.log_evidence + log_total
            power = 1.0 if rise == 1 - power else power + rise
            if power < 1:
                self._rejuvenate(power)
        ahead = self.particles.ahead
        self.particles = self.particles._replace(past=self.particles.past + ahead[:, 0], ahead=ahead[:, 1:])
        self.time += 1

    def check_rounding(self) -> None:
        """Raise if rounding has taken mass from a prior where the posterior has some."""
        if self.prior_draws is None:
            return
        is_weighty = self.log_weights > np.median(self.log_weights) - 1

        def loss_at(index: int, value: float) -> float:
            positions = self.particles.positions.copy()
            positions[:, index] = value
            moved, _ = self._evaluated(positions)
            gains = moved.past - self.particles.past
            # The median, because a noisy filter's ratios have a long tail.
            return -float(np.median(gains[is_weighty]))

        ParameterSpace(self.filters.models[0]).check_rounding(self.prior_draws, loss_at)

    def _bearable_rise(self, terms: np.ndarray, most: float) -> float:
        """Return the power, up to `most`, of the likelihoods `terms` (N,) that halves the effective size."""

        def is_bearable(rise: float) -> bool:
            return bool(ess_of_logs(self.log_weights + rise * terms) >= _ESS_SHARE * self.size)

        if is_bearable(most):
            return most
        high = np.log(most)
        low = high - _LOG_POWER_RANGE
        for _ in range(_NUM_BISECTIONS):
            middle = (low + high) / 2
            if is_bearable(np.exp(middle)):
                low = middle
            else:
                high = middle
        return np.exp(low)

    def _rejuvenate(self, power: float) -> None:
        """Resample systematically, and move by PMMH until the particles have forgotten where they were."""
        weights = np.exp(self.log_weights)
        ancestors = systematic_draws(weights, self.size, self.rng.random())
        halves = _fitted_halves(self.particles.positions, weights, ancestors)
        self.particles = rows_of(self.particles, ancestors)
        none_is_new = np.zeros(self.size, bool)
        self.states = _chosen(self.states, self.states, ancestors, none_is_new, self.filters.mesh)
        self.log_weights = np.full(self.size, -np.log(self.size))

        start = self.particles.positions
        share = _FIRST_INDEPENDENT_SHARE
        last_round = 1.0
        for count in range(1, _MAX_MOVES + 1):
            share = self._move(halves, share, power)
            if count == 1 and self.can_grow and self.accept_prob < _LOW_ACCEPTANCE:
                self._check_noise(power)
            correlation = _correlation(start, self.particles.positions)
            if correlation < _MIXED:
                break
            if count % _MOVES_PER_ROUND == 0:
                if correlation > last_round - _LEAST_PROGRESS:
                    break
                last_round = correlation
        self.has_mixed &= correlation < _UNMIXED

        _, copies = np.unique(self.particles.positions, axis=0, return_counts=True)
        num_distinct = self.size**2 / np.square(copies).sum()
        if start.size and num_distinct < min(_LEAST_DISTINCT_SHARE * self.size, _LEAST_DISTINCT):
            self.has_collapsed = True

    def _move(self, halves: list["_Half"], share: float, power: float) -> float:
        """Make one PMMH move of every particle, of which about a `share` are draws from the Student t.

        :returns: the share for the next move, by how far each kind carried its particles.
        """
        old = self.particles
        proposed = _propose(self.rng, halves, share, old.positions)
        new, states = self._evaluated(proposed.positions)
        log_ratios = new.log_target(power) - old.log_target(power) + proposed.log_hastings
        accept_probs = metropolis.acceptance(log_ratios)
        is_accepted = self.rng.random(self.size) < accept_probs
        self.accept_prob = accept_probs.mean()
        # Transposing puts the particles on the last axis, along which the mask broadcasts.
        self.particles = jax.tree.map(lambda one, other: np.where(is_accepted, one.T, other.T).T, new, old)
        self.states = _chosen(self.states, states, np.arange(self.size), is_accepted, self.filters.mesh)

        def mean_jump(is_kind: np.ndarray) -> np.ndarray:
            return (accept_probs * proposed.squared_jumps) @ is_kind / (1 + is_kind.sum())

        earned = metropolis.independent_share(
            mean_jump(~proposed.is_independent), mean_jump(proposed.is_independent)
        )
        return float(np.clip(earned, *_SHARE_LIMITS))

    def _check_noise(self, power: float) -> None:
        """Raise `TooNoisy` if it is the filters' noise, and not the proposal, by which moves fail.

        A move of length zero is accepted with probability 2 Phi(-sigma / sqrt 2), if the log-likelihood has a
        normal error of variance sigma^2 (Pitt, Silva, Giordani and Kohn 2012).
        """
        again, _ = self._evaluated(self.particles.positions)
        accept_prob = metropolis.acceptance(again.log_target(power) - self.particles.log_target(power)).mean()
        variance = 2 * special.ndtri(accept_prob / 2) ** 2
        if variance > _MAX_NOISE:
            raise TooNoisy(growth_for(_WANTED_NOISE, variance))

    def _evaluated(self, positions: np.ndarray) -> tuple[ParameterParticles, FilterStates]:
        """Run a new filter at each position, from the first step to where the cloud's filters are."""
        params, log_prior = self._constrained(positions)
        end = self.time + self.particles.ahead.shape[1]
        states, terms = self.filters.run(params, self.size, None, 0, end)
        past = terms[:, : self.time].sum(1)
        ahead = terms[:, self.time :]
        return ParameterParticles(positions, params, log_prior, past, ahead), states

    def _constrained(self, positions: np.ndarray) -> tuple[Sites, np.ndarray]:
        """Return the parameters at these positions (N, d), and the positions' log-prior."""
        params, log_prior = jax.device_get(_constrain(self.filters.models[0], positions))
        return params, log_prior.astype(float)


class _Half(NamedTuple):
    """The particles that descend from one half of the cloud, and the fit by which they move."""

    members: np.ndarray  # (N,): a mask of the resampled cloud
    mean: np.ndarray  # (d,): of the other half
    root: np.ndarray  # (d, d): a Cholesky factor of that half's covariance


class _Proposed(NamedTuple):
    """A proposed move of each particle."""

    positions: np.ndarray  # (N, d)
    log_hastings: np.ndarray  # (N,)
    is_independent: np.ndarray  # (N,): whether it was drawn from the Student t, and not from the walk
    squared_jumps: np.ndarray  # (N,): its squared length, in the fit's standard deviations


def _fitted_halves(positions: np.ndarray, weights: np.ndarray, ancestors: np.ndarray) -> list[_Half]:
    """Fit each half of the weighted cloud, to move the descendants of the other half.

    A fit to the same particles would favour where they already are, which biases the evidence.
    """
    size = len(weights)
    points = np.nan_to_num(positions.astype(float), posinf=0, neginf=0)
    # Dead particles may lie anywhere, but if few are left the others still know the scale.
    upper, lower = np.quantile(points, [0.75, 0.25], 0)
    variances = np.square(upper - lower) + _LEAST_RELATIVE_VARIANCE * points.mean(0) ** 2 + _LEAST_VARIANCE
    unweighted = np.diag(variances)

    is_first = np.arange(size) < size // 2
    halves = []
    for is_fitted in (is_first, ~is_first):
        own = np.where(is_fitted, weights, 0.0)
        if own.sum() <= _LEAST_HALF_WEIGHT:
            own = weights
        own = own / own.sum()
        # These weights leave nothing to the past. Starting at their mean avoids cancellation.
        mean, covariance = metropolis.updated_moments(own @ points, np.zeros_like(unweighted), points, own)
        # The unweighted spread counts by 1 / ESS^2, so it matters only if the weight is on very few.
        covariance += (_RIDGE + np.square(own).sum() ** 2) * unweighted
        halves.append(_Half(~is_fitted[ancestors], mean, metropolis.root_of(covariance, _RIDGE)))
    return halves


def _propose(rng: np.random.Generator, halves: list[_Half], share: float, positions: np.ndarray) -> _Proposed:
    """Propose for each particle a draw from the Student t, with probability `share`, or else a step."""
    size, dimension = positions.shape
    normals = rng.standard_normal((size, dimension))
    is_independent = np.less(rng.random(size), share)
    step_shares = rng.uniform(_SHORTEST_STEP_SHARE, 1.0, (size, 1))
    chi = np.sqrt(rng.chisquare(_DEGREES, size))

    # Both kinds of move are made in the standard coordinates of the particle's fit.
    old = np.empty(positions.shape)
    for half in halves:
        old[half.members] = np.linalg.solve(half.root, (positions[half.members] - half.mean).T).T
    walked = old + normals * _LONGEST_STEP / np.sqrt(max(dimension, 1)) * step_shares
    drawn = metropolis.student_noise(normals, chi, _DEGREES)
    new = np.where(is_independent[:, None], drawn, walked)
    moved = np.empty_like(positions)
    for half in halves:
        moved[half.members] = metropolis.step_from(half.mean, half.root, new[half.members])

    log_hastings = np.where(is_independent, metropolis.student_log_ratio(old, new, _DEGREES), 0.0)
    return _Proposed(moved, log_hastings, is_independent, np.square(new - old).sum(1))


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest correlation of any coordinate in two clouds (N, d), less what chance would give."""
    size, dimension = before.shape
    before = before - before.mean(0, dtype=float)
    after = after - after.mean(0, dtype=float)
    scale = np.sqrt(np.square(before).sum(0) * np.square(after).sum(0))
    correlations = np.divide((before * after).sum(0), scale, out=np.ones(dimension), where=scale > 0)
    # This is about the largest of d independent normals of variance 1 / N.
    by_chance = np.sqrt(2 * np.log(max(dimension, 1)) / size)
    return float(correlations.max(initial=0) - by_chance)


@jax.jit(static_argnames="size")
def _from_prior(model: StateSpace, seed: Array, size: int) -> Array:
    """Draw positions (size, d) from the prior."""
    space = ParameterSpace(model)
    # A loop compiles faster than a batch where a prior is drawn by rejection.
    return lax.map(lambda key: space.position(space.draw(key)), random.split(random.key(seed), size))


@jax.jit
def _constrain(model: StateSpace, positions: Array) -> tuple[Sites, Array]:
    params, log_prior = jax.vmap(ParameterSpace(model).constrain)(positions)
    return params, zero_if_invalid(log_prior)


@jax.jit(static_argnames="mesh")
def _chosen(
    old: FilterStates, new: FilterStates, index: Array, is_new: Array, mesh: Mesh | None
) -> FilterStates:
    """Return for each particle its `new` state if `is_new`, and otherwise the `old` one at its `index`."""

    def choose(old: Array, new: Array) -> Array:
        mask = jnp.expand_dims(is_new, range(1, old.ndim))
        return jnp.where(mask, new, old[index])

    return spread(jax.tree.map(choose, old, new), mesh)
