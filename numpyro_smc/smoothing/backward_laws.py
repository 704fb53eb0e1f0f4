"""The two laws that a backward filter needs: an artificial prior, and a proposal given the next state."""

from collections.abc import Callable
from typing import Any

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

_NUM_PATHS = 1000
_DEFENSIVE_SHARE = 0.1  # of proposals come from the artificial prior, which keeps the weights bounded
_WIDENING = 1.15
_MIN_ESS = 50  # of a cloud to which a mixture is fitted
_MAX_ROUNDS = 20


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
        if discrete := [name for name in trellis.names if name not in continuous(trellis.dynamics, [name])]:
            raise ModelError(
                f"two_filter cannot fit a Gaussian mixture to the discrete site {quoted(discrete)}. Use "
                "smc.forward_backward, or pass both artificial_prior and proposal."
            )
        filtered = trellis.filtered
        last = trellis.times[-1]

        def fit(row: tuple[Array, Array]) -> tuple[Mixture, Mixture]:
            time = row[0]
            keys = random.split(row[1], 3)
            transform = self._chart(time)
            predicted = self._simulate(time, keys[0], _thinned(*trellis.parents(time)))
            zero = jnp.zeros(predicted.shape[1])
            prior = fit_mixture(predicted, zero)
            now = jax.vmap(transform.position)(_thinned(trellis.points(time), filtered.log_weights[time]))
            # A cloud of a few particles understates its spread.
            spread = jnp.nanvar(jnp.where(jnp.isfinite(predicted), predicted, jnp.nan), 0)
            floor = spread / filtered.ess[time] ** 2
            if log_observed is not None:
                is_found, found = _posterior_draws(
                    keys[1],
                    prior,
                    lambda position: log_observed(time, transform.point(position)[0]),
                    jnp.where(filtered.ess[time] < _MIN_ESS, _MAX_ROUNDS, 0),
                )
                now = jnp.where(is_found, found, now)
                floor = jnp.where(is_found, 0.0, floor)
            states = trellis.states_after(time, jax.vmap(transform.point)(now)[0])
            # Nothing follows the last row. Constant values say nothing about it.
            following = jnp.where(
                time < last, self._simulate(jnp.minimum(time + 1, last), keys[2], states), 0.0
            )
            return prior, fit_mixture(jnp.concatenate([following, now], 1), jnp.concatenate([zero, floor]))

        self.priors, self.pairs = lax.map(fit, (trellis.times, random.split(key, len(trellis.times))))

    def _chart(self, time: Array) -> UnconstrainingTransform:
        return UnconstrainingTransform(self.trellis.dynamics, self.trellis.names, time)

    def _simulate(self, time: Array, key: Array, parents: State) -> Array:
        """Positions in row `time` that the model draws from these states."""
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
        transform = self._chart(time)
        position = transform.position(point)
        return _row(self.priors, time).log_prob(position) - transform.point(position)[1]

    def propose(self, key: Array, time: Array, following: Sites | None) -> tuple[Sites, Array]:
        """A point of row `time` given the next one, or of the last row, with its log-density."""
        prior = _row(self.priors, time)
        given = (
            jnp.zeros_like(prior.means[0]) if following is None else self._chart(time + 1).position(following)
        )
        matched = _row(self.pairs, time).given_first(given)
        mixture = matched._replace(factors=_WIDENING * matched.factors).joined(prior, _DEFENSIVE_SHARE)
        position = mixture.sample(key)
        point, log_slope = self._chart(time).point(position)
        return point, mixture.log_prob(position) - log_slope


def _thinned(cloud: Any, log_weights: Array) -> Any:
    return copies(cloud, evenly_spaced(normalize(log_weights).offspring, _NUM_PATHS))


def _posterior_draws(
    key: Array, prior: Mixture, log_likelihood: Callable[[Array], Array], max_rounds: Array
) -> tuple[Array, Array]:
    """Whether adaptive importance sampling found the prior times the likelihood, and draws from it.

    Each round fits a mixture to draws from the last, under weights that are tempered to leave enough of them.
    """
    powers = 0.5 ** jnp.arange(24)

    def improve(search: tuple[Array, Mixture, Array, Array]) -> tuple[Array, Mixture, Array, Array]:
        count, mixture, _, _ = search
        points = jax.vmap(mixture.sample)(random.split(random.fold_in(key, count), _NUM_PATHS))
        log_weights = zero_if_invalid(
            jax.vmap(lambda one: prior.log_prob(one) + log_likelihood(one) - mixture.log_prob(one))(points)
        )
        is_enough = jax.vmap(lambda power: normalize(power * log_weights).ess)(powers) >= 2 * _MIN_ESS
        points = _thinned(points, powers[is_enough.at[-1].set(True).argmax()] * log_weights)
        fitted = fit_mixture(points, jnp.zeros(points.shape[1]))
        # An observation with narrow bounds can rule out nearly every draw. The round is then repeated.
        is_usable = (log_weights > -jnp.inf).sum() >= 5
        mixture = where(is_usable, fitted._replace(factors=_WIDENING * fitted.factors), mixture)
        return count + 1, mixture, is_usable & is_enough[0], points

    nothing = jnp.zeros((_NUM_PATHS, prior.means.shape[1]), prior.means.dtype)
    start = jnp.int32(0), prior, jnp.array(False), nothing
    return lax.while_loop(lambda search: (search[0] < max_rounds) & ~search[2], improve, start)[2:]


def _row(mixtures: Mixture, time: Array) -> Mixture:
    return jax.tree.map(lambda leaf: leaf[time], mixtures)


class GivenLaw:
    """A user's NumPyro function that samples every coordinate of a step by name."""

    def __init__(self, trellis: Trellis, function: Callable[..., Any], option: str) -> None:
        self.trellis = trellis
        self.function = function
        self.option = option

    def _run(self, key: Array, point: Sites, *args: Any) -> tuple[Sites, Array]:
        function = handlers.seed(handlers.substitute(self.function, data=point), key)
        with handlers.block():
            trace = handlers.trace(function).get_trace(*args)
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        types = {
            name: self.trellis.model.program.graph.type_of(("value", name)) for name in self.trellis.names
        }
        shapes = {name: kind.shape for name, kind in types.items()}
        if (found := {name: site["fn"].shape() for name, site in sites.items()}) != shapes:
            raise ModelError(f"{self.option} must sample the sites and shapes {shapes}, not {found}.")
        log_prob = total(supported_log_prob(site["fn"], site["value"]) for site in sites.values())
        return {name: jnp.asarray(sites[name]["value"], types[name].dtype) for name in types}, log_prob

    def log_prior(self, time: Array, point: Sites) -> Array:
        return self._run(random.key(0), point, time)[1]

    def propose(self, key: Array, time: Array, following: Sites | None) -> tuple[Sites, Array]:
        # Some of JAX's samplers take its default generator only.
        key = random.wrap_key_data(random.key_data(key), impl="threefry2x32")
        return self._run(key, {}, time) if following is None else self._run(key, {}, time, following)
