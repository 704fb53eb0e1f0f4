"""Draws from a tracking model: associations, variants, states and measurements. Rows are in time order.

Each row's draws have a key of their own, so a simulation of the first rows agrees with that of all.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Factored, Gaussian
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.priors.scans import ScansPrior
from numpyro_smc.tracking.model.specification import Specification
from numpyro_smc.tracking.model.tracking_model import TrackingModel

# If so many simulated labellings all disagree with the marks, these are too unlikely to be met by rejection.
MAX_ATTEMPTS = 2000
_VARIANTS = 2  # folded into the key of the rows, for a stream beside the two that it is split into


def draw_targets(model: Specification, key: Array, rows_key: Array) -> tuple[Array, Array, Array, Array]:
    """Draw what `Prior.simulate` does, given the marks. If no draw agrees with them, the count is -1.

    Detection may depend on the measurements so far, so a fourth result is the key that these must be drawn
    with: `rows_key`, or one that follows from it.
    """
    prior = model.prior
    marks = model.marks

    def simulate(key: Array, rows_key: Array) -> tuple[Array, Array, Array, Array]:
        if model.detection is None:
            numbers, is_present, num_lost = prior.simulate(key)
        else:
            assert isinstance(prior, ScansPrior)
            numbers, is_present, num_lost = prior.simulate(key, functools.partial(_chances, model, rows_key))
        return numbers.astype(jnp.int32), is_present, jnp.int32(num_lost), rows_key

    if marks is None:
        return simulate(key, rows_key)

    def agrees(numbers: Array) -> Array:
        found = Links.of(jnp.where(marks > 0, numbers, 0))
        wanted = Links.of(marks)
        return ((found.previous == wanted.previous) & (found.is_target == wanted.is_target)).all()

    def goes_on(loop: tuple) -> Array:
        count, is_found, _ = loop
        return ~is_found & (count < MAX_ATTEMPTS)

    def attempt(loop: tuple) -> tuple:
        count, _, _ = loop
        own = rows_key if model.detection is None else random.fold_in(rows_key, count)
        drawn = simulate(random.fold_in(key, count), own)
        return count + 1, agrees(drawn[0]), drawn

    # If all rows are marked there is nothing to draw.
    start = 0, (marks > 0).all(), (marks, marks > 0, jnp.int32(0), rows_key)
    _, is_found, (numbers, is_present, num_lost, rows_key) = lax.while_loop(goes_on, attempt, start)
    return numbers, is_present, jnp.where(is_found, num_lost, -1), rows_key


def _chances(model: Specification, key: Array, numbers: Array, row: Array) -> Array:
    """The probability (M,) that a row's scan detects targets 1, 2, ..., which have the rows `numbers`."""
    timeline = model.timeline
    links = Links.of(numbers)
    variants = draw_variants(model, key, links)
    _, values = draw_rows(model, key, links, variants)
    values = jnp.where(links.is_target[:, None], values, jnp.nan)
    tracking = model.tracking_model(timeline.unsorted(values, model.facts.num_rows)).given(variants)
    assert tracking.view is not None
    tracks, _ = tracking.filtered(links)
    last = jnp.zeros(timeline.size + 1, int).at[numbers].max(jnp.arange(timeline.size))[1:]
    was_missed = timeline.scan[row] - timeline.scan[last] > 1
    return tracking.view.chance(take(tracks, last), timeline.gap(last, row), row[None], was_missed)


def draw_variants(model: Specification, key: Array, links: Links) -> Array | None:
    """Draw each row's variant, (M,), or return None if the model has none."""
    variation = model.variation
    if variation is None:
        return None
    timeline = model.timeline
    rows = jnp.arange(timeline.size)
    mode_key, component_key = random.split(random.fold_in(key, _VARIANTS))
    elapsed = timeline.gap(links.previous, rows)
    chances = jax.vmap(variation.modes_after, (0, None))(jnp.arange(variation.num_modes), elapsed)
    chances = jnp.where(links.previous < 0, variation.initial[:, None], chances)
    followers = random.categorical(mode_key, jnp.log(chances), 1)  # (n, M): the mode after each mode

    def step(row: Array, modes: Array) -> Array:
        return modes.at[row].set(followers[modes[links.previous[row]], row])

    modes = lax.fori_loop(0, timeline.size, step, jnp.zeros(timeline.size, followers.dtype))
    components = random.categorical(component_key, jnp.log(variation.weights_of(timeline.sensor)), 0)
    return (modes * variation.num_components + components).astype(jnp.int32)


def _draw(key: Array, mean: Array, cov: Array) -> Array:
    root = mx.cholesky(cov[..., None], semidefinite=True)[..., 0]
    return mean + root @ random.normal(key, mean.shape)


def draw_rows(model: Specification, key: Array, links: Links, variants: Array | None) -> tuple[Array, Array]:
    """Draw each row's true state (M, d), which is NaN for clutter, and its measurement (M, p)."""
    timeline = model.timeline
    rows_key, clutter_key = random.split(key)
    sensors = model.sensors
    firsts = None  # under `from_measurement`, the value that each row has if it is a target's first
    if not isinstance(model.birth, Gaussian):
        firsts = sensors.sample(random.fold_in(clutter_key, 2), model.first_laws, timeline.sensor)

    def step(states: Array, row: Array) -> tuple[Array, Array]:
        state_key, noise_key = random.split(random.fold_in(rows_key, row))
        earlier = links.previous[row]
        entry = take(model.entries, row)
        mode, component = divmod(0 if variants is None else variants[row], max(model.facts.num_components, 1))
        moved = model.transition(states[earlier], timeline.gap(earlier, row), entry, mode)
        born = tuple(take(model.birth, 0)) if firsts is None else model.located(firsts[row], entry)
        state = _draw(state_key, *where(earlier < 0, born, moved))
        value = _draw(noise_key, *sensors.observation(state, entry, component))
        if firsts is not None:
            value = jnp.where(earlier < 0, firsts[row], value)
        return states.at[row].set(state), value

    blank = jnp.zeros((timeline.size, model.state_size))
    states, values = lax.scan(step, blank, jnp.arange(timeline.size))
    return _with_clutter(model, clutter_key, links, states, values)


def redraw_rows(
    model: Specification, tracking: TrackingModel, key: Array, links: Links
) -> tuple[Array, Array]:
    """Draw the states (M, d) given the data of `tracking`, and then every measurement (M, p) afresh."""
    timeline = model.timeline
    state_key, noise_key, clutter_key = random.split(key, 3)
    tracks, _ = tracking.filtered(links)
    noise = random.normal(state_key, tracks.state.mean.shape)

    def backward(later: Any, rows: Array, came_from: Array) -> tuple[Array, Array]:
        state = take(tracks.state, rows)
        motion = tracking.motion(state, timeline.gap(rows, came_from), came_from)
        state = where(came_from < 0, state, kalman.smooth(state, motion, Factored(later, 0 * state.root)))
        point = state.mean + mx.apply(state.root, noise[:, rows])
        return point, point

    states = along_tracks(links, backward, tracking.birth.mean, reverse=True)
    moments = tracking.observed(states, jnp.arange(timeline.size))
    values = jax.vmap(_draw, (0, -1, -1))(random.split(noise_key, timeline.size), *moments)
    return _with_clutter(model, clutter_key, links, states.T, values)


def _with_clutter(
    model: Specification, key: Array, links: Links, states: Array, values: Array
) -> tuple[Array, Array]:
    """Fill in the rows of no target, wrap the angles, and blank what a row's sensor cannot measure."""
    sensors = model.sensors
    sensor = model.timeline.sensor
    clutter = sensors.sample(key, model.clutter, sensor) if model.clutter else jnp.nan
    is_target = links.is_target[:, None]
    values = jnp.where(is_target, values, clutter)
    is_angle = sensors.is_angle(sensor)
    if is_angle is not None:
        values = jnp.where(is_angle.T, wrapped(values), values)
    return jnp.where(is_target, states, jnp.nan), jnp.where(sensors.columns(sensor).T, values, jnp.nan)
