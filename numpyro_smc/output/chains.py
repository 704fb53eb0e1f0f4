"""What an `MCMC` that has run can tell: its model, its settings and its statistics."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax, random
from numpyro.infer import MCMC

from numpyro_smc._private import model_arguments, potential_of
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.mcmc.kernel import ParticleKernel
from numpyro_smc.model.dynamics import Sites, own_sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.readings import Reading
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.layout import Layout

_STATISTICS = {
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
    # ArviZ would take a statistic called "log_likelihood" for pointwise values.
    "log_likelihood": "log_likelihood_estimate",
    "num_steps": "n_steps",
}
# How far a density may be from the one in a chain's state, by rounding alone.
_ROUNDING_IN_NATS = 0.1
_RELATIVE_ROUNDING = 1e-4


def model_of_chains(mcmc: MCMC) -> tuple[StateSpace, dict[str, Any]]:
    """The model with the data of the last run, and the run's settings."""
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no samples yet. Call its `run` first.")
    kernel = mcmc.sampler
    arguments = arguments_of_chains(mcmc)
    settings = {"algorithm": type(kernel).__name__, "num_warmup": mcmc.num_warmup, "thinning": mcmc.thinning}
    if isinstance(kernel, ParticleKernel):
        reading = _reading_of(mcmc)
        model = kernel.read(*arguments) if reading is None or reading.model is None else reading.model
        pf = kernel.take_up(model, mcmc.last_state)
        if reading is None and not pf.is_random and hasattr(mcmc.last_state, "log_likelihood"):
            sites, then = _of_first_chain(mcmc, "log_likelihood")
            _check_unchanged(then, kernel.engine.log_likelihood(model.given_parameters(sites), random.key(0)))
        name = type(getattr(pf, "inner", pf)).__name__
        return model, settings | {"filter": name} | kernel.engine.describe()
    if getattr(kernel, "model", None) is None:
        raise TypeError("to_inference_data needs a kernel that was built from a model. Use az.from_numpyro.")
    if (potential := potential_of(kernel, *arguments)) is not None:
        position, then = _of_first_chain(mcmc, "potential_energy")
        _check_unchanged(then, jax.jit(potential)(position))
    if isinstance(kernel.model, Filter):
        model = kernel.model.read(*arguments)
        return model, settings | _engine_of(kernel.model, model).describe()
    return read_model(kernel.model, *arguments), settings


def arguments_of_chains(mcmc: MCMC) -> tuple[Any, Any]:
    """The `(args, kwargs)` of the last run: as they were then, if its kernel has kept a copy."""
    reading = _reading_of(mcmc)
    return model_arguments(mcmc) if reading is None else reading.arguments


def _reading_of(mcmc: MCMC) -> Reading | None:
    # NumPyro's own kernels keep none.
    readings = getattr(mcmc.sampler, "readings", None)
    return None if readings is None else readings.find(*model_arguments(mcmc))


def _of_first_chain(mcmc: MCMC, field: str) -> tuple[Sites, Array]:
    """The last sample of the first chain, and a density that its state holds with it."""
    found = mcmc.last_state.z, getattr(mcmc.last_state, field)
    return jax.tree.map(lambda leaf: leaf[0], found) if found[1].ndim else found


def _check_unchanged(then: Array, now: Array) -> None:
    if np.isfinite(then) and not np.isclose(now, then, _RELATIVE_ROUNDING, _ROUNDING_IN_NATS):
        raise ModelError(
            "The data has changed since the chains ran, because MCMC keeps the caller's own arrays. Put the "
            "fitted values back, or give `run` a copy of any array that you will refill."
        )


def _engine_of(pf: Filter, model: StateSpace) -> Algorithm:
    return pf.engine(model.outline)


def with_integrated_states(mcmc: MCMC, model: StateSpace, rng_key: Array, draws: Sites) -> Sites:
    """The draws (chain, draw, ...), each with a smoothed path if the model is a filter, and has none."""
    handler = mcmc.sampler.model
    if not isinstance(handler, Filter):
        return draws
    shape = next(iter(draws.values())).shape[:2]
    return (
        jax.device_get(_paths(model, _engine_of(handler, model), random.split(rng_key, shape), draws)) | draws
    )


@functools.partial(jax.jit, static_argnames="engine")
def _paths(model: StateSpace, engine: Algorithm, keys: Array, draws: Sites) -> Sites:
    def draw(inputs: tuple[Array, Sites]) -> Sites:
        fixed = model.given_parameters(inputs[1])
        return own_sites(fixed, engine.sample_of(fixed, engine.draw_path(fixed, inputs[0])[1]))

    return lax.map(lambda chain: lax.map(draw, chain), (keys, draws))


def add_statistics(layout: Layout, fields: Mapping[str, Any]) -> None:
    """Add the `sample_stats` group."""
    for name, value in fields.items():
        if name == "potential_energy":
            layout.add("sample_stats", "lp", ("chain", "draw"), -value)
        elif getattr(value, "ndim", None) == 2:
            layout.add("sample_stats", _STATISTICS.get(name, name), ("chain", "draw"), value)


def check_chains(mcmc: MCMC, model: StateSpace) -> None:
    """Warn of chains that failed, as their kernel did while they ran."""
    kernel = mcmc.sampler
    fields = mcmc.get_extra_fields(group_by_chain=True)
    if isinstance(kernel, ParticleKernel):
        if "num_stalled" in fields:
            diagnostics.check_stalls(fields["num_stalled"], mcmc.thinning, kernel.remedies)
        diagnostics.check_finished(model, mcmc.last_state, kernel.remedies)
