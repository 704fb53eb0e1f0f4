"""The two laws that a backward filter needs: an artificial prior, and a proposal given the next state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro import handlers

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.chart import Chart, continuous
from numpyro_smc.model.dynamics import Sites, State, total
from numpyro_smc.model.sites import supported_log_prob
from numpyro_smc.particles.mixture import Mixture, fit_mixture
from numpyro_smc.particles.resampling import evenly_spaced
from numpyro_smc.particles.weights import normalize
from numpyro_smc.smoothing.trellis import Trellis

_NUM_PATHS = 1000
_DEFENSIVE_SHARE = 0.1  # of proposals come from the artificial prior, which keeps the weights bounded
_WIDENING = 1.15


class FittedLaws:
    """Gaussian mixtures in unconstrained space, fitted to paths that the model simulates.

    Each path is a step long and starts in the filter's cloud. Paths from the prior would spread far beyond
    the posterior in any model that is not stationary.
    """

    def __init__(self, trellis: Trellis, key: Array) -> None:
        self.trellis = trellis
        if discrete := [name for name in trellis.names if name not in continuous(trellis.dynamics, [name])]:
            raise ModelError(
                f"two_filter cannot fit a Gaussian mixture to the discrete site {quoted(discrete)}. Use "
                "smc.forward_backward, or pass both artificial_prior and proposal."
            )
        keys = random.split(key, len(trellis.times))
        earlier, later = lax.map(lambda row: self._simulate(*row), (trellis.times, keys))
        last = self._positions(trellis.times[-1], self._thinned(trellis.filtered.log_weights[-1]))
        now = jnp.concatenate([earlier[1:], last[None]])
        # Nothing follows the last row. Constant values say nothing about it.
        following = jnp.concatenate([later[1:], jnp.zeros_like(last)[None]])

        def fit(row: tuple[Array, Array, Array, Array]) -> tuple[Mixture, Mixture]:
            predicted, now, following, ess = row
            zero = jnp.zeros(now.shape[1])
            # A cloud of a few particles understates its spread.
            floor = jnp.nanvar(jnp.where(jnp.isfinite(predicted), predicted, jnp.nan), 0) / ess**2
            pairs = jnp.concatenate([following, now], 1)
            return fit_mixture(predicted, zero), fit_mixture(pairs, jnp.concatenate([zero, floor]))

        self.priors, self.pairs = lax.map(fit, (later, now, following, trellis.filtered.ess))

    def _chart(self, time: Array) -> Chart:
        return Chart(self.trellis.dynamics, self.trellis.names, time)

    def _thinned(self, log_weights: Array) -> Array:
        return evenly_spaced(normalize(log_weights).offspring, _NUM_PATHS)

    def _positions(self, time: Array, index: Array) -> Array:
        points = {name: cloud[index] for name, cloud in self.trellis.points(time).items()}
        return jax.vmap(self._chart(time).position)(points)

    def _simulate(self, time: Array, key: Array) -> tuple[Array, Array]:
        """Positions in row `time - 1`, and positions in row `time` that the model draws from them."""
        trellis, states = self.trellis, self.trellis.model.states
        parents, log_weights = trellis.parents(time)
        index = self._thinned(log_weights)

        def draw(state: State, seeds: Array) -> Array:
            scope = trellis.dynamics.step(time, state, {}).given(
                "seed", dict(zip(states, seeds, strict=True))
            )
            return self._chart(time).position(scope.get("value", trellis.names))

        seeds = random.bits(key, (_NUM_PATHS, len(states), 2), jnp.uint32)
        later = jax.vmap(draw)(jax.tree.map(lambda leaf: leaf[index], parents), seeds)
        return self._positions(jnp.maximum(time - 1, 0), index), later

    def log_prior(self, time: Array, point: Sites) -> Array:
        chart = self._chart(time)
        position = chart.position(point)
        return _row(self.priors, time).log_prob(position) - chart.point(position)[1]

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


def _row(mixtures: Mixture, time: Array) -> Mixture:
    return jax.tree.map(lambda leaf: leaf[time], mixtures)


class GivenLaw:
    """A user's NumPyro function that samples every coordinate of a step by name."""

    def __init__(self, trellis: Trellis, function: Callable[..., Any], option: str) -> None:
        self.trellis, self.function, self.option = trellis, function, option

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
