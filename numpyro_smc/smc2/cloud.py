"""The cloud of parameters: weighing it by each step, tempering a step that is too informative, and moving it.

A particle is a position with all the random numbers of its filter, so every weight and ratio below is exact
on that larger space, however noisy the filter is. The filters may have run ahead of the step that is being
weighed. What they found there goes along with the particle, and counts when its turn comes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from scipy import special

from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.sharding import spread
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.smc2.filters import Filters

_ESS_SHARE = 0.5
_DEGREES = 6  # of the independence proposal
_MIXED, _UNMIXED = 0.25, 0.8  # correlations between a cloud before and after its moves
_MOVES_PER_ROUND = 40
_MAX_MOVES = 400
_LEAST_PROGRESS = 0.05  # in that correlation, for which a round of moves earns another
_LEAST_DISTINCT = 0.1, 20  # positions after the moves: a share of the cloud, or a number if that is less
_LOW_ACCEPTANCE = 0.15
_MAX_NOISE = 2.5  # the variance of a filter's log-likelihood


class TooNoisy(Exception):
    """The filters need more particles. The argument says how many times as many."""


class Particles(NamedTuple):
    """NumPy arrays (N, ...)."""

    positions: np.ndarray
    params: Any  # by site
    log_prior: np.ndarray
    past: np.ndarray  # the log-likelihood of the steps that have been weighed
    ahead: np.ndarray  # (N, H): that of each later step which the filter has taken

    def log_target(self, power: float) -> np.ndarray:
        return self.log_prior + self.past + power * self.ahead[:, 0]


class Saved(NamedTuple):
    """A cloud between two chunks."""

    particles: Particles
    states: Any
    log_weights: np.ndarray
    log_evidence: float


def ess_of(log_weights: np.ndarray) -> Any:
    """The effective sample size, along the last axis."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / np.square(weights).sum(-1)


class Cloud:
    """`size` particles from the prior, or as they were `saved` after `time` steps."""

    def __init__(self, filters: Filters, size: int, can_grow: bool, saved: Saved | None, time: int) -> None:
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
            particles = Particles(positions, params, log_prior, np.zeros(size), np.zeros((size, 0)))
            saved = Saved(particles, None, np.where(log_prior > -np.inf, -np.log(size), -np.inf), 0.0)
        self.particles, self.states, self.log_weights, self.log_evidence = saved

    def saved(self) -> Saved:
        return Saved(self.particles, self.states, self.log_weights, self.log_evidence)

    def _constrained(self, positions: np.ndarray) -> tuple[Any, np.ndarray]:
        params, log_prior = jax.device_get(_constrain(self.filters.models[0], positions))
        return params, log_prior.astype(float)

    def advance(self) -> None:
        """Weigh by one more step. If no particle can explain it, `log_evidence` becomes -inf."""
        if not self.particles.ahead.size:
            span = self.time, self.filters.horizon(self.time)
            self.states, ahead = self.filters.run(self.particles.params, self.size, self.states, *span)
            self.particles = self.particles._replace(ahead=ahead)
        power = 0.0
        while power < 1:
            terms = self.particles.ahead[:, 0]
            if np.isneginf(self.log_weights + terms).all():
                self.log_evidence = -np.inf
                return
            share = self._bearable_share(terms, 1 - power)
            log_total = special.logsumexp(self.log_weights + share * terms)
            self.log_weights = self.log_weights + share * terms - log_total
            self.log_evidence = self.log_evidence + log_total
            power = 1.0 if share == 1 - power else power + share
            if power < 1:
                self._rejuvenate(power)
        past, ahead = self.particles[-2:]
        self.particles = self.particles._replace(past=past + ahead[:, 0], ahead=ahead[:, 1:])
        self.time += 1

    def _bearable_share(self, terms: np.ndarray, most: float) -> float:
        """The power of a step's likelihood that halves the effective size, by bisection in logs."""

        def is_bearable(share: float) -> bool:
            return ess_of(self.log_weights + share * terms) >= _ESS_SHARE * self.size

        if is_bearable(most):
            return most
        low = np.log(most) - 200
        high = np.log(most)
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if is_bearable(np.exp(middle)) else (low, middle)
        return np.exp(low)

    def _rejuvenate(self, power: float) -> None:
        """Resample, and move by PMMH until the particles have forgotten where they were."""
        weights = np.exp(self.log_weights)
        points = (self.rng.random() + np.arange(self.size)) / self.size
        ancestors = np.searchsorted(weights.cumsum() / weights.cumsum()[-1], points, "right")
        proposal = _Proposal(self.particles.positions, weights, ancestors)
        self.particles = rows_of(self.particles, ancestors)
        self.states = _chosen(
            self.states, self.states, ancestors, np.zeros(self.size, bool), self.filters.mesh
        )
        self.log_weights = np.full(self.size, -np.log(self.size))
        start = self.particles.positions
        earlier = 1.0
        for count in range(_MAX_MOVES):
            self._move(proposal, power)
            if count == 0 and self.can_grow and self.accept_prob < _LOW_ACCEPTANCE:
                self._check_noise(power)
            if (correlation := _correlation(start, self.particles.positions)) < _MIXED:
                break
            if (count + 1) % _MOVES_PER_ROUND == 0:
                if correlation > earlier - _LEAST_PROGRESS:
                    break
                earlier = correlation
        self.has_mixed &= correlation < _UNMIXED
        copies = np.unique(self.particles.positions, axis=0, return_counts=True)[1]
        distinct = self.size**2 / np.square(copies).sum()
        share, number = _LEAST_DISTINCT
        self.has_collapsed |= bool(start.size) and distinct < min(share * self.size, number)

    def check_rounding(self) -> None:
        """Raise if rounding has taken mass from a prior where the posterior has some."""
        if self.prior_draws is None:
            return
        weights = self.log_weights

        def loss_at(index: int, value: float) -> float:
            positions = self.particles.positions.copy()
            positions[:, index] = value
            gains = self._evaluated(positions)[0].past - self.particles.past
            # The median, because a noisy filter's ratios have a long tail.
            return -float(np.median(gains[weights > np.median(weights) - 1]))

        ParameterSpace(self.filters.models[0]).check_rounding(self.prior_draws, loss_at)

    def _evaluated(self, positions: np.ndarray) -> tuple[Particles, Any]:
        params, log_prior = self._constrained(positions)
        states, terms = self.filters.run(
            params, self.size, None, 0, self.time + self.particles.ahead.shape[1]
        )
        past = terms[:, : self.time].sum(1)
        ahead = terms[:, self.time :]
        return Particles(positions, params, log_prior, past, ahead), states

    def _move(self, proposal: "_Proposal", power: float) -> None:
        old = self.particles
        positions, log_hastings = proposal.draw(self.rng, old.positions)
        new, states = self._evaluated(positions)
        chances = np.exp(np.minimum(new.log_target(power) - old.log_target(power) + log_hastings, 0))
        is_accepted = self.rng.random(self.size) < chances
        self.accept_prob = chances.mean()
        proposal.learn(chances)
        self.particles = jax.tree.map(lambda one, other: np.where(is_accepted, one.T, other.T).T, new, old)
        self.states = _chosen(self.states, states, np.arange(self.size), is_accepted, self.filters.mesh)

    def _check_noise(self, power: float) -> None:
        """More particles help only if it is the filter's noise, and not the proposal, that moves fail by."""
        again = self._evaluated(self.particles.positions)[0]
        chance = np.exp(np.minimum(again.log_target(power) - self.particles.log_target(power), 0)).mean()
        # That chance is 2 Phi(-sigma / sqrt 2) for a normal error (Pitt, Silva, Giordani and Kohn 2012).
        if (variance := 2 * special.ndtri(chance / 2) ** 2) > _MAX_NOISE:
            raise TooNoisy(4 if variance < 2 * _MAX_NOISE else 8)


class _Proposal:
    """A random walk or a draw from a Student t, as each has served.

    Each half of the cloud is moved by a fit to the other half. A fit to the same particles would favour
    where they already are, which biases the evidence.
    """

    is_independent: np.ndarray  # of the last draw

    def __init__(self, positions: np.ndarray, weights: np.ndarray, ancestors: np.ndarray) -> None:
        size = len(weights)
        self.share = 0.8
        # Dead particles may lie anywhere, but if few are left the others still know the scale.
        points = np.nan_to_num(positions.astype(float), posinf=0, neginf=0)
        floor = np.diag(
            np.square(np.subtract(*np.quantile(points, [0.75, 0.25], 0)))
            + 1e-12 * points.mean(0) ** 2
            + 1e-30
        )
        self.halves = ancestors >= size // 2, ancestors < size // 2
        self.fits = []
        for half in (np.arange(size) < size // 2, np.arange(size) >= size // 2):
            own = weights * half if (weights * half).sum() > 0.1 else weights
            own = own / own.sum()
            deviations = points - (mean := own @ points)
            covariance = (deviations.T * own) @ deviations + (1e-9 + np.square(own).sum() ** 2) * floor
            self.fits.append((mean, np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))))

    def draw(self, rng: np.random.Generator, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New positions, and the logs of their Hastings ratios."""
        size, rank = positions.shape
        old = np.empty(positions.shape)
        moved = np.empty_like(positions)
        for half, (mean, root) in zip(self.halves, self.fits, strict=True):
            old[half] = np.linalg.solve(root, (positions[half] - mean).T).T
        noise = rng.standard_normal((size, rank))
        self.is_independent = np.less(rng.random(size), self.share)
        walked = old + noise * 2.4 / np.sqrt(max(rank, 1)) * rng.uniform(0.1, 1.0, (size, 1))
        drawn = noise * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (size, 1)))
        new = np.where(self.is_independent[:, None], drawn, walked)
        for half, (mean, root) in zip(self.halves, self.fits, strict=True):
            moved[half] = mean + new[half] @ root.T
        self.jumps = np.square(new - old).sum(1)
        here, there = (np.log(_DEGREES + np.square(one).sum(1)) for one in (old, new))
        return moved, self.is_independent * (_DEGREES + rank) / 2 * (there - here)

    def learn(self, chances: np.ndarray) -> None:
        """Make each kind of move as often as it carries the particles far."""
        far, near = (
            (chances * self.jumps) @ kind / (1 + kind.sum())
            for kind in (self.is_independent, ~self.is_independent)
        )
        self.share = np.clip(far**2 / (far**2 + near**2 + 1e-300), 0.1, 0.9)


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """The largest of any coordinate, less what chance alone would give."""
    before, after = (one - one.mean(0, dtype=float) for one in (before, after))
    scale = np.sqrt(np.square(before).sum(0) * np.square(after).sum(0))
    found = np.divide((before * after).sum(0), scale, out=np.ones(len(scale)), where=scale > 0)
    return float(found.max(initial=0) - np.sqrt(2 * np.log(max(len(found), 1)) / len(before)))


@jax.jit(static_argnames="size")
def _from_prior(model: StateSpace, seed: Array, size: int) -> Array:
    space = ParameterSpace(model)
    # A loop compiles faster than a batch where a prior is drawn by rejection.
    return lax.map(lambda key: space.position(space.draw(key)), random.split(random.key(seed), size))


@jax.jit
def _constrain(model: StateSpace, positions: Array) -> tuple[Sites, Array]:
    params, log_prior = jax.vmap(ParameterSpace(model).constrain)(positions)
    return params, zero_if_invalid(log_prior)


@jax.jit(static_argnames="mesh")
def _chosen(old: Any, new: Any, index: Array, is_new: Array, mesh: Any) -> Any:
    def one(old: Array, new: Array) -> Array:
        return jnp.where(is_new.reshape(-1, *(1,) * (old.ndim - 1)), new, old[index])

    return spread(jax.tree.map(one, old, new), mesh)
