"""Compiled runs of the loop on a model, and what to tell the user about them."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.importance import ImportanceSampler, Record
from numpyro_smc.filters.loop import History, Settings, run_loop
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace


@jax.custom_jvp
def without_gradient(model: StateSpace) -> StateSpace:
    """The model, which raises if it is differentiated."""
    return model


@without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ModelError(
        "A particle filter cannot be differentiated: resampling would bias the gradient. To infer "
        "parameters, use smc.PMMH or smc.ParticleGibbs."
    )


def _sampler(model: StateSpace, reference: Sites | None, settings: Settings) -> Any:
    return (settings.sampler or ImportanceSampler)(without_gradient(model), reference, settings)


def _run(
    model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array, keep_history: bool
) -> tuple[Array, Any]:
    return run_loop(_sampler(model, reference, settings), settings, rng_key, keep_history)


@functools.partial(jax.jit, static_argnames="settings")
def log_likelihood(model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array) -> Array:
    """The log of the likelihood estimate, with no history kept."""
    return _run(model, reference, settings, rng_key, False)[0].sum()


@functools.partial(jax.jit, static_argnames="settings")
def full_history(
    model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array
) -> tuple[Array, Array, History]:
    """The log of the likelihood estimate, its terms (T,), and every cloud."""
    increments, history = _run(model, reference, settings, rng_key, True)
    return increments.sum(), increments, history


@functools.partial(jax.jit, static_argnames="settings")
def draw_path(
    model: StateSpace, reference: Sites | None, settings: Settings, rng_key: Array
) -> tuple[Array, Sites]:
    """The log of the likelihood estimate, and one path drawn by the final weights."""
    filter_key, path_key = jax.random.split(rng_key)
    sampler = _sampler(model, reference, settings)
    increments, history = run_loop(sampler, settings, filter_key, True)
    return increments.sum(), sampler.draw_path(path_key, history)


def warn_about_weights(history: History, num_particles: int) -> None:
    """Warn, once, about NaN densities and about a step at which no particle is possible."""
    counts = jax.tree.map(lambda record: record._replace(values={}), history[:3], is_leaf=_is_record)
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


def _is_record(value: Any) -> bool:
    return isinstance(value, Record)
