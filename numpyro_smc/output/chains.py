"""What an `MCMC` that has run can tell: its model, its settings and its statistics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax, random
from numpyro.infer import MCMC

from numpyro_smc._private import model_arguments, potential_of
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.origin import Arguments
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.mcmc.kernel import ParticleKernel, setup_of
from numpyro_smc.model.dynamics import Sites, own_sites
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.layout import ExportLayout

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


class Chains(NamedTuple):
    """What lies behind the last run of an `MCMC`."""

    model: StateSpace  # It has the data of that run.
    arguments: Arguments
    filter: Filter | None  # That of our kernels, or the model of a stock kernel if it is one.
    algorithm: Algorithm | None  # The filter's algorithm, as it ran.
    settings: dict[str, Any]  # These are plain values, for an export.
    remedies: diagnostics.Remedies | None = None  # Our kernels have these, for a chain that fails.


def chains_of(mcmc: MCMC) -> Chains:
    """Return the model and the filter of the last run, or raise if its data has changed since."""
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no samples yet. Call its `run` first.")
    kernel = mcmc.sampler
    arguments = model_arguments(mcmc)
    settings = {"algorithm": type(kernel).__name__, "num_warmup": mcmc.num_warmup, "thinning": mcmc.thinning}
    if isinstance(kernel, ParticleKernel):
        model, arguments, pf, algorithm, has_copy, remedies = setup_of(kernel, mcmc.last_state, *arguments)
        can_compare = not algorithm.capabilities.has_particles and hasattr(mcmc.last_state, "log_likelihood")
        if can_compare and not has_copy:
            sites, then = _of_first_chain(mcmc, "log_likelihood")
            _check_unchanged(then, algorithm.log_likelihood(model.given_parameters(sites), random.key(0)))
        return Chains(model, arguments, pf, algorithm, settings | _described(algorithm), remedies)
    if getattr(kernel, "model", None) is None:
        raise TypeError("to_inference_data needs a kernel that was built from a model. Use az.from_numpyro.")
    potential = potential_of(kernel, *arguments)
    if potential is not None:
        position, then = _of_first_chain(mcmc, "potential_energy")
        _check_unchanged(then, jax.jit(potential)(position))
    if not isinstance(kernel.model, Filter):
        return Chains(read_model(kernel.model, *arguments), arguments, None, None, settings)
    model = kernel.model.read(*arguments)
    algorithm = kernel.model.algorithm.prepared(model.outline)
    return Chains(model, arguments, kernel.model, algorithm, settings | _described(algorithm))


def _described(algorithm: Algorithm) -> dict[str, Any]:
    return {"filter": algorithm.name, **algorithm.describe()}


def _of_first_chain(mcmc: MCMC, field: str) -> tuple[Sites, Array]:
    """Return the last sample of the first chain, and a density that its state holds with it."""
    sample = mcmc.last_state.z
    density = getattr(mcmc.last_state, field)
    if density.ndim:
        return jax.tree.map(lambda leaf: leaf[0], (sample, density))
    return sample, density


def _check_unchanged(then: Array, now: Array) -> None:
    """Raise if a density that a chain stored is not what the same sample gives now."""
    if np.isfinite(then) and not np.isclose(now, then, _RELATIVE_ROUNDING, _ROUNDING_IN_NATS):
        raise ModelError(
            "The data has changed since the chains ran, because MCMC keeps the caller's own arrays. Put the "
            "fitted values back, or give `run` a copy of any array that you will refill."
        )


def with_integrated_states(mcmc: MCMC, chains: Chains, rng_key: Array, draws: Sites) -> Sites:
    """Return the draws (chain, draw, ...), each with a smoothed path if a stock kernel ran on a filter."""
    if not isinstance(mcmc.sampler.model, Filter):
        return draws
    shape = next(iter(draws.values())).shape[:2]
    paths = _paths(chains.model, chains.algorithm, random.split(rng_key, shape), draws)
    return jax.device_get(paths) | draws


@jax.jit
def _paths(model: StateSpace, algorithm: Algorithm, keys: Array, draws: Sites) -> Sites:
    """Draw one path from a run of the filter for each draw (chain, draw, ...) of the parameters."""

    def draw(inputs: tuple[Array, Sites]) -> Sites:
        key, parameters = inputs
        fixed = model.given_parameters(parameters)
        _, path = algorithm.draw_path(fixed, key)
        return own_sites(fixed, algorithm.sample_of(fixed, path))

    return lax.map(lambda chain: lax.map(draw, chain), (keys, draws))


def add_statistics(layout: ExportLayout, fields: Mapping[str, Any]) -> None:
    """Add the `sample_stats` group."""
    for name, value in fields.items():
        if name == "potential_energy":
            layout.add("sample_stats", "lp", ("chain", "draw"), -value)
        elif getattr(value, "ndim", None) == 2:
            layout.add("sample_stats", _STATISTICS.get(name, name), ("chain", "draw"), value)


def check_chains(mcmc: MCMC, chains: Chains) -> None:
    """Warn of chains that failed, as their kernel did while they ran."""
    if chains.remedies is None:
        return
    fields = mcmc.get_extra_fields(group_by_chain=True)
    if "num_stalled" in fields:
        diagnostics.check_stalls(fields["num_stalled"], mcmc.thinning, chains.remedies)
    diagnostics.check_mixing(chains.model, mcmc.last_state, chains.remedies)
