"""The filtering and smoothing densities, at any point.

Each is a mixture over the previous cloud, and for a smoother over the next one too, whose components the
model supplies. There is no bandwidth to choose.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.marginals import ClosedForm, Marginals
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Smoothing, Summaries, checked, marginals_of
from numpyro_smc.filters.series_result import StackedMarginals
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.tracing.data import as_array
from numpyro_smc.particles.pairwise import pairwise
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.smoothing.result import SmoothedClouds
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density

Clouds = ParticleRun | SmoothedClouds


def marginal_log_density(
    result: Summaries,
    t: int | Array | None,
    values: Mapping[str, Any],
) -> Array:
    """Return the log of the filtering or smoothing density of step `t`, in time N for each point.

    The density is joint over the step's latent sites, in the values as the model names them. For a model
    written with noise it is over the recorded states. It is normalised by the filter's estimate of the
    step's likelihood, so it integrates to 1 within that estimate's Monte Carlo error.

    :param result: the result of a filter's `run`, `forward_backward` or `two_filter`.
    :param t: the row, counted from the end if negative. None stands for the initial state.
    :param values: `{site: (P..., ...)}`, with any leading axes P that broadcast together.
    :return: the log-densities (P...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 11, 14 and 26.
    """
    marginals = checked_marginals(result, "marginal_log_density")
    if isinstance(marginals, StackedMarginals):
        raise TypeError(
            "marginal_log_density takes one of the independent series at a time. Pass result.series(i)."
        )
    check_has_densities(marginals, "marginal_log_density")
    filtered = marginals.filtered
    model = filtered.model
    num_steps = len(filtered.step_log_likelihood)
    evaluate: Callable[..., Array]
    if isinstance(marginals, ClosedForm):
        names = marginals.density_sites(initial=t is None)
        evaluate = marginals.log_density
    else:
        names = list(filtered.initial_particles) if t is None else model.scored_coordinates
        evaluate = functools.partial(_normalised, marginals)
    if t is not None and is_concrete(t) and not -num_steps <= operator.index(t) < num_steps:
        raise IndexError(f"t is {t}, but the result has {num_steps} rows.")
    if not names or not isinstance(values, Mapping) or set(values) != set(names):
        raise ModelError(
            f"The density is joint over the sites {quoted(names) or '(none)'}. Give their values."
        )
    shapes = {name: model.program.graph.type_of(("value", name)).shape for name in names}
    points, batch = _as_points(values, shapes)
    # The filter knows the initial state's density without any particle.
    if is_concrete(t) and (t is not None or marginals is not filtered):
        check_collapse(marginals, "marginal_log_density", 0 if t is None else operator.index(t))
    return evaluate(t, points).reshape(batch)


def _as_points(
    values: Mapping[str, Any], shapes: dict[str, tuple[int, ...]]
) -> tuple[Sites, tuple[int, ...]]:
    """Broadcast values of sites to points (P, *shape), and return the shape that P flattens too."""
    arrays = {name: jnp.asarray(as_array(values[name])) for name in shapes}
    batches = []
    for name, array in arrays.items():
        leading = array.shape[: max(array.ndim - len(shapes[name]), 0)]
        if array.shape != (*leading, *shapes[name]):
            raise ModelError(f"values[{name!r}] has shape {array.shape}, which must end in {shapes[name]}.")
        batches.append(leading)
    batch = jnp.broadcast_shapes(*batches)
    points = {
        name: jnp.broadcast_to(array, (*batch, *shapes[name])).reshape(-1, *shapes[name])
        for name, array in arrays.items()
    }
    return points, batch


def checked_marginals(result: Summaries, caller: str) -> Marginals:
    """Return the marginals behind a user's argument, if it is the result of a filter or of a smoother."""
    checked(result.filtered if isinstance(result, Smoothing) else result, caller)
    return marginals_of(result)


def check_has_densities(marginals: Marginals, caller: str) -> None:
    """Raise unless the densities of these marginals, which are of one series, can be computed."""
    if not isinstance(marginals, ClosedForm):
        check_transition_density(marginals.filtered, caller)
    if isinstance(marginals, SmoothedClouds):
        marginals.checked_densities(caller)


class Mixtures:
    """The unnormalised log-densities of a result. Make one inside the traced function."""

    def __init__(self, result: Clouds) -> None:
        self.smoothed = result if isinstance(result, SmoothedClouds) else None
        self.trellis = Trellis(result.filtered)

    def _log_future(self, time: Array, states: State, size: int) -> Array:
        """Return log p(data from row `time` on | state), up to a constant. For a filter's result it is 0."""
        if self.smoothed is None:
            return jnp.zeros(size)
        children = {name: self.smoothed.particles[name][time] for name in self.trellis.names}
        messages = self.smoothed.checked_densities().log_messages[time]
        return self.trellis.log_backward(time, states, children, messages, size)

    def at(self, time: Array | None, points: Sites, parents: tuple[State, Array] | None = None) -> Array:
        """Evaluate at points of row `time` or of the initial state. `parents` replaces the cloud before."""
        trellis = self.trellis
        size = self.trellis.size_of(points)
        if time is None:
            future = self._log_future(trellis.times[0], trellis.first_states(points), size)
            return zero_if_invalid(trellis.log_opening(points) + future)
        last = trellis.times[-1]
        future = self._log_future(jnp.minimum(time + 1, last), trellis.states_after(time, points), size)
        future = jnp.where(time == last, trellis.log_closing(points), future)
        return zero_if_invalid(trellis.log_forward(time, points, parents) + future)

    def at_noise(self, time: Array, points: Sites, parents: tuple[State, Array] | None = None) -> Array:
        """Evaluate the filtering density of the step's own latent sites, for a model written with noise."""
        dynamics = self.trellis.dynamics
        gaps = dynamics.structure.unread_gaps

        def link(point: Sites, state: State) -> Array:
            log_step = dynamics.log_density("step", dynamics.step(time, state, point), gaps)
            closing = dynamics.log_density("after", dynamics.after(dynamics.next_state(time, state, point)))
            return log_step + jnp.where(time == dynamics.times[-1], closing, 0.0)

        states, log_weights = parents or self.trellis.parents(time)
        size = self.trellis.size_of(points)
        return zero_if_invalid(pairwise(link, points, states, log_weights, size))


@jax.jit
def _normalised(result: Clouds, time: Array | None, points: Sites) -> Array:
    """Return the log-densities (P,) at points (P, ...), less the filter's estimate of their constant."""
    mixtures = Mixtures(result)
    trellis = mixtures.trellis
    time = None if time is None else jnp.asarray(time, jnp.int32) % len(trellis.times)
    opening, constants = trellis.log_constants()
    log_density = mixtures.at(time, points) - (opening if time is None else constants[time])
    graph = trellis.model.program.graph
    size = len(log_density)
    for name, values in points.items():
        site = trellis.model.program[name]
        if site.is_discrete:
            # The graph would round a fractional value of an integer site.
            is_whole = values.astype(graph.type_of(("value", name)).dtype) == values
            log_density = jnp.where(is_whole.reshape(size, -1).all(1), log_density, -jnp.inf)
        if site.kind == "imputed":
            # Outside its gaps, such a site can only equal the data.
            scope = trellis.dynamics.scope if time is None else trellis.dynamics.at(time)
            fits = scope.get("missing", [name])[name] | (values == scope.get("data", [name])[name])
            log_density = jnp.where(fits.reshape(size, -1).all(1), log_density, -jnp.inf)
    return trellis.voided(log_density)
