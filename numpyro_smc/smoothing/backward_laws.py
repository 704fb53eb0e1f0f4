"""The two laws that a backward filter needs: an artificial prior, and a proposal given the next state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro import handlers

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.dynamics import Sites, State, total
from numpyro_smc.model.tracing.sites import supported_log_prob
from numpyro_smc.model.unconstraining import UnconstrainingTransform, continuous
from numpyro_smc.particles.feynman_kac import copies
from numpyro_smc.particles.mixture import Mixture, fit_mixture
from numpyro_smc.particles.resampling import evenly_spaced
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.smoothing.trellis import Trellis

_NUM_PATHS = 1000  # Each mixture is fitted to so many points, whatever the size of the filter.
_DEFENSIVE_SHARE = 0.1  # This share of proposals comes from the artificial prior, which bounds the weights.
_WIDENING = 1.15  # A proposal is wider than its fit by this factor, because one that is too narrow is worse.
_MIN_ESS = 50  # A cloud with a smaller effective size is too thin for a mixture to be fitted to it.
_MAX_ROUNDS = 20  # Adaptive importance sampling gives up after so many rounds.
_NUM_POWERS = 24  # It tempers its weights by one of the powers 1, 1/2, 1/4, ..., which are so many.
_LEAST_POSSIBLE = 5  # It repeats a round in which fewer draws than this are possible.


class FittedLaws:
    """Gaussian mixtures in unconstrained space, fitted to paths that the model simulates.

    Each path is a step long and starts in the filter's cloud. Paths from the prior would spread far beyond
    the posterior in any model that is not stationary. The filter's weights bring the step's observation into
    the proposal. Where it has left too few particles for that, `log_observed(time, point)` does, if given.
    """

    def __init__(
        self, trellis: Trellis, key: Array, log_observed: Callable[[Array, Sites], Array] | None
    ) -> None:
        self.trellis = trellis
        discrete = [name for name in trellis.names if name not in continuous(trellis.dynamics, [name])]
        if discrete:
            raise ModelError(
                f"two_filter cannot fit a Gaussian mixture to the discrete site {quoted(discrete)}. Use "
                "smc.forward_backward, or pass both artificial_prior and proposal."
            )
        filtered = trellis.filtered
        last = trellis.times[-1]

        def fit(row: tuple[Array, Array]) -> tuple[Mixture, Mixture]:
            """Fit the artificial prior of x_t, and the joint law of (x_{t+1}, x_t) given the data up to t."""
            time, row_key = row
            prior_key, posterior_key, following_key = random.split(row_key, 3)
            transform = self._chart(time)
            predicted = self._simulate(time, prior_key, _thinned(*trellis.parents(time)))
            zero = jnp.zeros(predicted.shape[1])
            prior = fit_mixture(predicted, zero)
            now = jax.vmap(transform.position)(_thinned(trellis.points(time), filtered.log_weights[time]))
            # A cloud of a few particles understates its spread.
            spread = jnp.nanvar(jnp.where(jnp.isfinite(predicted), predicted, jnp.nan), 0)
            floor = spread / filtered.ess[time] ** 2
            if log_observed is not None:
                is_found, found = _posterior_draws(
                    posterior_key,
                    prior,
                    lambda position: log_observed(time, transform.point(position)[0]),
                    jnp.where(filtered.ess[time] < _MIN_ESS, _MAX_ROUNDS, 0),
                )
                now = jnp.where(is_found, found, now)
                floor = jnp.where(is_found, 0.0, floor)
            states = trellis.states_after(time, jax.vmap(transform.point)(now)[0])
            # Nothing follows the last row. Constant values say nothing about it.
            following = jnp.where(
                time < last, self._simulate(jnp.minimum(time + 1, last), following_key, states), 0.0
            )
            return prior, fit_mixture(jnp.concatenate([following, now], 1), jnp.concatenate([zero, floor]))

        self.priors, self.pairs = lax.map(fit, (trellis.times, random.split(key, len(trellis.times))))

    def _chart(self, time: Array) -> UnconstrainingTransform:
        """Return the map between the points of row `time` and unconstrained positions."""
        return UnconstrainingTransform(self.trellis.dynamics, self.trellis.names, time)

    def _simulate(self, time: Array, key: Array, parents: State) -> Array:
        """Return the positions (S, d) in row `time` that the model draws from these states."""
        trellis = self.trellis
        states = self.trellis.model.states

        def draw(state: State, seeds: Array) -> Array:
            scope = trellis.dynamics.step(time, state, {}).given(
                "seed", dict(zip(states, seeds, strict=True))
            )
            return self._chart(time).position(scope.get("value", trellis.names))

        seeds = random.bits(key, (_NUM_PATHS, len(states), 2), jnp.uint32)
        return jax.vmap(draw)(parents, seeds)

    def log_prior(self, time: Array, point: Sites) -> Array:
        """Return the log-density of the artificial prior at a point of row `time`."""
        transform = self._chart(time)
        position = transform.position(point)
        _, log_slope = transform.point(position)
        return _row(self.priors, time).log_prob(position) - log_slope

    def propose(self, key: Array, time: Array, following: Sites | None) -> tuple[Sites, Array]:
        """Draw a point of row `time` given the `following` one, if any, and return its log-density too."""
        prior = _row(self.priors, time)
        if following is None:
            given = jnp.zeros_like(prior.means[0])
        else:
            given = self._chart(time + 1).position(following)
        matched = _row(self.pairs, time).given_first(given)
        mixture = matched._replace(factors=_WIDENING * matched.factors).joined(prior, _DEFENSIVE_SHARE)
        position = mixture.sample(key)
        point, log_slope = self._chart(time).point(position)
        return point, mixture.log_prob(position) - log_slope


def _thinned(cloud: Any, log_weights: Array) -> Any:
    """Resample a cloud to `_NUM_PATHS` equally weighted particles, at evenly spaced points."""
    return copies(cloud, evenly_spaced(normalize(log_weights).offspring, _NUM_PATHS))


class _Round(NamedTuple):
    """The state of adaptive importance sampling."""

    number: Array  # The rounds made so far.
    mixture: Mixture  # The next round draws from it.
    is_found: Array  # Whether the last round needed no tempering.
    points: Array  # That round's draws (S, d), resampled by their weights.


def _posterior_draws(
    key: Array, prior: Mixture, log_likelihood: Callable[[Array], Array], max_rounds: Array
) -> tuple[Array, Array]:
    """Tell whether adaptive importance sampling found the prior times the likelihood, and draw from it.

    Each round fits a mixture to draws from the last, under weights that are tempered to leave enough of them.
    """
    powers = 0.5 ** jnp.arange(_NUM_POWERS)

    def improve(search: _Round) -> _Round:
        mixture = search.mixture

        def log_weight(point: Array) -> Array:
            return prior.log_prob(point) + log_likelihood(point) - mixture.log_prob(point)

        keys = random.split(random.fold_in(key, search.number), _NUM_PATHS)
        points = jax.vmap(mixture.sample)(keys)
        log_weights = zero_if_invalid(jax.vmap(log_weight)(points))
        is_enough = jax.vmap(lambda power: normalize(power * log_weights).ess)(powers) >= 2 * _MIN_ESS
        # This is the highest power that leaves enough draws, or else the lowest of all.
        power = powers[is_enough.at[-1].set(True).argmax()]
        points = _thinned(points, power * log_weights)
        fitted = fit_mixture(points, jnp.zeros(points.shape[1]))
        # An observation with narrow bounds can rule out nearly every draw. The round is then repeated.
        is_usable = (log_weights > -jnp.inf).sum() >= _LEAST_POSSIBLE
        following = where(is_usable, fitted._replace(factors=_WIDENING * fitted.factors), mixture)
        return _Round(search.number + 1, following, is_usable & is_enough[0], points)

    nothing = jnp.zeros((_NUM_PATHS, prior.means.shape[1]), prior.means.dtype)
    start = _Round(jnp.int32(0), prior, jnp.array(False), nothing)
    last = lax.while_loop(lambda search: (search.number < max_rounds) & ~search.is_found, improve, start)
    return last.is_found, last.points


def _row(mixtures: Mixture, time: Array) -> Mixture:
    return jax.tree.map(lambda leaf: leaf[time], mixtures)


class GivenLaw:
    """A user's NumPyro function that samples every coordinate of a step by name."""

    def __init__(self, trellis: Trellis, function: Callable[..., Any], option: str) -> None:
        self.trellis = trellis
        self.function = function
        self.option = option

    def _run(self, key: Array, point: Sites, *args: Any) -> tuple[Sites, Array]:
        """Run the function, with the values in `point` fixed, and return its sites and their log-density."""
        function = handlers.seed(handlers.substitute(self.function, data=point), key)
        with handlers.block():
            trace = handlers.trace(function).get_trace(*args)
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        types = {
            name: self.trellis.model.program.graph.type_of(("value", name)) for name in self.trellis.names
        }
        shapes = {name: kind.shape for name, kind in types.items()}
        found = {name: site["fn"].shape() for name, site in sites.items()}
        if found != shapes:
            raise ModelError(f"{self.option} must sample the sites and shapes {shapes}, not {found}.")
        log_prob = total(supported_log_prob(site["fn"], site["value"]) for site in sites.values())
        return {name: jnp.asarray(sites[name]["value"], types[name].dtype) for name in types}, log_prob

    def log_prior(self, time: Array, point: Sites) -> Array:
        """Return the function's log-density at a point of row `time`."""
        _, log_prob = self._run(random.key(0), point, time)
        return log_prob

    def propose(self, key: Array, time: Array, following: Sites | None) -> tuple[Sites, Array]:
        """Draw a point of row `time` given the `following` one, if any, and return its log-density too."""
        # Some of JAX's samplers take its default generator only.
        key = random.wrap_key_data(random.key_data(key), impl="threefry2x32")
        return self._run(key, {}, time) if following is None else self._run(key, {}, time, following)
