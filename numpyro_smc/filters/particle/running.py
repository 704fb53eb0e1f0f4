"""Compiled runs of the loop on a model, and what to tell the user about them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.particle.importance import ImportanceSampler, Record
from numpyro_smc.filters.particle.limits import check_history_fits
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.resuming.continuation import conformed_state, is_state
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import End, FeynmanKac, History
from numpyro_smc.particles.loop import Settings, run_loop
from numpyro_smc.particles.trees import voided
from numpyro_smc.particles.weights import running_total


@jax.custom_jvp
def without_gradient(model: StateSpace) -> StateSpace:
    """The model, which raises if it is differentiated."""
    return model


@without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ModelError(
        "A particle filter cannot be differentiated: resampling would bias the gradient. To infer "
        "parameters, use smc.MaximumLikelihood, which gets the score from Fisher's identity, or smc.PMMH."
    )


def feynman_kac_of(model: StateSpace, reference: Sites | None, settings: Settings) -> FeynmanKac:
    """The model that the loop runs under these settings."""
    return (settings.sampler or ImportanceSampler)(without_gradient(model), reference, settings)


@functools.partial(jax.jit, static_argnames="settings")
def log_likelihood(model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array) -> Array:
    """The log of the likelihood estimate, with no history kept."""
    return run_loop(feynman_kac_of(model, reference, settings), settings, rng_key, False)[0].sum()


def conformed_cloud(cloud: Any, model: StateSpace, settings: Settings) -> Any:
    """The last cloud of an earlier run, as the model of the new rows carries it."""

    def conform(part: Any) -> Any:
        return conformed_state(part, model, settings.num_particles) if is_state(part) else part

    return jax.tree.map(conform, cloud, is_leaf=is_state)


class Earlier(NamedTuple):
    """What a run takes from the result that it continues."""

    end: End
    log_likelihood: tuple[Array, Array]  # without `end.log_closing`; and what rounding took off it
    is_valid: Any = True


class Run(NamedTuple):
    """What a run gives."""

    log_likelihood: Array
    increments: Array  # (T,)
    history: History
    so_far: tuple[Array, Array]  # for the next `Earlier`
    entering: Any  # the state before row 0, if it came from an earlier run


@functools.partial(jax.jit, static_argnames=("settings", "store_history"))
def full_run(
    model: StateSpace,
    reference: Sites | None,
    settings: Settings,
    rng_key: Array,
    earlier: Earlier | None,
    store_history: bool,
) -> Run:
    """Run with every cloud kept, or with `(mean, std)` and a record without values for each step."""
    sampler = feynman_kac_of(model, reference, settings)

    def summarise(record: Any, log_weights: Array) -> Any:
        moments = sampler.summarise(record, log_weights)
        return moments, Record({}, record.num_invalid, record.num_ruled_out, record.is_noiseless, record.fits)

    start = earlier and earlier.end._replace(state=conformed_cloud(earlier.end.state, model, settings))
    increments, history = run_loop(
        sampler, settings, rng_key, True, start, None if store_history else summarise
    )
    assert history is not None
    total = increments.sum()
    closing = history.end.log_closing
    if earlier is None:
        zero = jnp.zeros_like(total)
        return Run(total, increments, history, running_total(zero, zero, total, closing), None)
    old, lost = earlier.log_likelihood
    old = jnp.where(earlier.is_valid, old, jnp.nan)
    so_far = running_total(old, lost, total, closing)
    history = history._replace(
        log_weights=voided(history.log_weights, jnp.isnan(old)),
        summaries=voided(history.summaries, jnp.isnan(old)),
    )
    return Run(so_far[0] + closing, increments, history, so_far, start and start.state)


@functools.partial(jax.jit, static_argnames="settings")
def draw_path(
    model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array
) -> tuple[Array, Sites]:
    """The log of the likelihood estimate, and one path drawn by the final weights."""
    check_history_fits(
        model, settings, "Drawing a path needs them. Use fewer particles, or give PMMH store_paths=False."
    )
    filter_key, path_key = jax.random.split(rng_key)
    sampler = feynman_kac_of(model, reference, settings)
    increments, history = run_loop(sampler, settings, filter_key, True)
    assert history is not None
    return increments.sum(), sampler.draw_path(path_key, history)


def warn_about_proposal(history: History, settings: Settings) -> None:
    """Warn if most particles of a live cloud moved by the transition, despite a proposal."""
    fits = (history.summaries[1] if history.summaries else history.steps).fits
    if fits is not None and is_concrete((fits, history.ess)):
        failed, tried = np.asarray(fits, float)[np.asarray(history.ess) > 0].sum(0)
        if failed > tried / 2:
            warn(
                f"The fit of {settings.proposal} failed for {failed / tried:.0%} of the particles, which "
                "moved by the transition instead: it found no mode, no finite moments, or a centre outside "
                "the support. The result is valid, but gains little. Try another proposal, or none."
            )


def warn_about_weights(history: History, num_particles: int) -> None:
    """Warn, once, about NaN densities and about a step at which no particle is possible."""
    records = history.first, history.summaries[1] if history.summaries else history.steps, history.last
    counts = [
        Record({}, record.num_invalid, record.num_ruled_out, {}) if record else Record({}, {}, {}, {})
        for record in records
    ]
    if not is_concrete((counts, history.ess)):
        return
    (first, steps, last), ess = jax.device_get((counts, history.ess))
    if not ess.all():
        time = int(ess.argmin())
        ruled_out = {name: count[time] for name, count in steps.num_ruled_out.items()}
        ruled_out |= first.num_ruled_out if time == 0 else {}
        ruled_out |= last.num_ruled_out if time == len(ess) - 1 else {}
        everyone = [name for name, count in ruled_out.items() if count == num_particles]
        culprits = everyone or [name for name, count in ruled_out.items() if count]
        warn(
            f"The log-likelihood is -inf: at step {time}, site {quoted(culprits)} is impossible or NaN for "
            "every particle. Check that row of the data and the parameters, or use more particles."
        )
        return
    invalid = {**first.num_invalid, **steps.num_invalid, **last.num_invalid}
    if names := [name for name, count in invalid.items() if np.any(count)]:
        warn(
            f"Site {quoted(names)} gave NaN or an invalid distribution for some particles, which got "
            "weight zero. If that is not meant, keep the state within the range that the model needs."
        )
