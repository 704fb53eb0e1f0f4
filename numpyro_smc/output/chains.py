"""What an `MCMC` that has run can tell: its model, its settings and its statistics."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax, random
from numpyro.infer import MCMC

from numpyro_smc._private import model_arguments
from numpyro_smc.errors import warn
from numpyro_smc.filters import kalman_passes
from numpyro_smc.filters.gaussian_filter import GaussianFilter
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.mcmc.kernel import ParticleKernel
from numpyro_smc.mcmc.parameter_kernel import STUCK_AFTER
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.layout import Layout

_STATISTICS = {
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
    # ArviZ would take a statistic called "log_likelihood" for pointwise values.
    "log_likelihood": "log_likelihood_estimate",
    "num_steps": "n_steps",
}


def model_of_chains(mcmc: MCMC) -> tuple[StateSpace, dict[str, Any]]:
    """The model with the data of the last run, and the run's settings."""
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no samples yet. Call its `run` first.")
    kernel = mcmc.sampler
    settings = {"algorithm": type(kernel).__name__, "num_warmup": mcmc.num_warmup, "thinning": mcmc.thinning}
    if isinstance(kernel, ParticleKernel):
        return kernel._read(*model_arguments(mcmc)), settings | kernel._engine.describe()
    if getattr(kernel, "model", None) is None:
        raise TypeError("to_inference_data needs a kernel that was built from a model. Use az.from_numpyro.")
    if isinstance(kernel.model, GaussianFilter):
        settings |= {"filter": "GaussianFilter", "rule": repr(kernel.model.rule)}
        return kernel.model._read(*model_arguments(mcmc)), settings
    return read_model(kernel.model, *model_arguments(mcmc)), settings


def with_integrated_states(mcmc: MCMC, model: StateSpace, rng_key: Array, draws: Sites) -> Sites:
    """The draws (chain, draw, ...), each with a smoothed path if a `GaussianFilter` left the states out."""
    handler = mcmc.sampler.model
    if not isinstance(handler, GaussianFilter):
        return draws
    shape = next(iter(draws.values())).shape[:2]
    return jax.device_get(_paths(model, handler.rule, random.split(rng_key, shape), draws)) | draws


@functools.partial(jax.jit, static_argnames="rule")
def _paths(model: StateSpace, rule: Rule, keys: Array, draws: Sites) -> Sites:
    def draw(inputs: tuple[Array, Sites]) -> Sites:
        fixed = model.given_parameters(inputs[1])
        return Dynamics(fixed).with_deterministic(kalman_passes.draw_path(fixed, rule, inputs[0])[1])

    return lax.map(lambda chain: lax.map(draw, chain), (keys, draws))


def add_statistics(layout: Layout, fields: Mapping[str, Any], thinning: int) -> None:
    """Add the `sample_stats` group, and warn of stuck chains."""
    for name, value in fields.items():
        if name == "potential_energy":
            layout.add("sample_stats", "lp", ("chain", "draw"), -value)
        elif getattr(value, "ndim", None) == 2:
            layout.add("sample_stats", _STATISTICS.get(name, name), ("chain", "draw"), value)
    if "num_stalled" in fields:
        longest = np.asarray(fields["num_stalled"]).max(1)
        limit = min(STUCK_AFTER, max(50, fields["num_stalled"].shape[1] * thinning // 4))
        if stuck := np.flatnonzero(longest >= limit).tolist():
            warn(
                f"Chains {stuck} were stuck, for up to {longest.max()} iterations, so their samples may not "
                "show the posterior. For PMMH, see smc.recommend_num_particles."
            )
