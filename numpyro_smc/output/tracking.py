"""Tracking results: the summary of an `MCMC`, and the groups that an export adds for them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.origin import Origin
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.mcmc.kernel import ParticleKernel
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.chains import Chains, chains_of
from numpyro_smc.output.layout import ExportLayout, storable_times
from numpyro_smc.output.pointwise import NOT_FOR_LOO
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.tracking.inference.algorithm import DataAssociation
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.reading import labels_in, labels_site, tracking_model_of
from numpyro_smc.tracking.model.timeline import as_given
from numpyro_smc.tracking.results import Associations, TrackingPosterior, TrackingResult

_MAX_ROWS_FOR_PAIRS = 2000  # The table of all pairs of so many rows takes 16 MB in float32.
# A run is rejected if any of its particles lacks room, so the draws stop short of the limit.
_NEARLY_FULL = 0.95


def tracking_posterior(mcmc: MCMC) -> TrackingPosterior:
    """Return the draws of `PMMH` or `ParticleGibbs` on a `multi_target` model, with a tracker's summaries.

    Like the result of `RBMCDA.run`, it has `count_probabilities()`, `same_target_probability()`,
    `labelling()`, `tracks()`, `forecast()` and `num_live`.
    """
    posterior = associations_of(mcmc, chains_of(mcmc))
    if posterior is None:
        raise ValueError("tracking_posterior needs the MCMC of a model that calls smc.multi_target.")
    return posterior


def targets_in(fitted: object) -> Associations | None:
    """Return the associations that a tracker's result or an `MCMC` holds, and for any other fit None."""
    if isinstance(fitted, MCMC) and isinstance(fitted.sampler, ParticleKernel):
        return associations_of(fitted, chains_of(fitted))
    return fitted if isinstance(fitted, Associations) else None


def associations_of(mcmc: MCMC, chains: Chains | None) -> TrackingPosterior | None:
    """Return the `tracking_posterior` of chains that sampled associations, and otherwise None."""
    if chains is None or not isinstance(chains.algorithm, DataAssociation):
        return None
    model = chains.model
    samples = jax.device_get(mcmc.get_samples())
    name = labels_site(model)
    _check_had_room(chains.algorithm, model, samples[f"{name}_live"].max(initial=0))
    size = len(samples[name])
    facts = model.program.tracking
    pf = chains.filter
    assert pf is not None
    return TrackingPosterior(
        associations=samples[name],
        log_weights=jnp.full(size, -np.log(size)),
        num_targets=samples[f"{name}_count"],
        num_live=samples[f"{name}_live"].mean(0),
        modes=samples[f"{name}_mode"] if facts.num_modes else None,
        components=samples[f"{name}_component"] if facts.num_components else None,
        params={site: samples[site] for site in model.free_parameters},
        _model=model,
        _algorithm=chains.algorithm,
        _origin=Origin(mcmc.sampler.model, pf, chains.arguments),
    )


def _check_had_room(algorithm: DataAssociation, model: StateSpace, most_live: int) -> None:
    """Raise if the draws press against a limit on live targets that the user did not set."""
    limit = algorithm.slots[-1]
    is_default = algorithm.max_targets is None
    can_bind = limit < model.program.tracking.num_rows and not algorithm.is_crowd
    if is_default and can_bind and most_live >= _NEARLY_FULL * limit:
        raise ModelError(
            f"The draws have up to {most_live} live targets, and compiled code had room for {limit}, which "
            "cuts the posterior off. Pass filter=smc.RBMCDA(...) with a higher max_targets."
        )


def times_of(result: Associations) -> Any:
    """Return each row's time (M,), as a date if it was given as one."""
    return as_given(result.times, result.model.program.tracking.date_type)


def add_particles(layout: ExportLayout, result: TrackingResult, rng_key: Array, num_samples: int) -> Sites:
    """Add the `filtering` group, and return one chain of equally weighted draws."""
    name = labels_site(result.model)
    layout.add("filtering", name, ("time", "particle"), result.associations.T)
    layout.add("filtering", f"{name}_count", ("particle",), result.num_targets)
    layout.add("filtering", "log_weights", ("particle",), result.log_weights)
    layout.add("filtering", "ess", ("time",), result.ess)
    layout.add("filtering", "step_log_likelihood", ("time",), result.step_log_likelihood)
    layout.add("filtering", "log_likelihood", (), result.log_likelihood)
    drawn = jax.random.choice(rng_key, len(result.log_weights), (1, num_samples), p=result.weights)
    parts = {f"{name}_{ending}": part for ending, part in result.parts.items()}
    for site, part in parts.items():
        layout.add("filtering", site, ("time", "particle"), part.T)
    return rows_of({name: result.associations, f"{name}_count": result.num_targets, **parts}, drawn)


def timed_sites(model: StateSpace) -> list[str]:
    """Return the names in a sample that have an entry for each row, beside the labels."""
    return [f"{labels_site(model)}_{ending}" for ending in ("live", *model.program.tracking.variant_sites)]


def add_tracking(layout: ExportLayout, result: Associations, draws: Sites, log_likelihood: bool) -> None:
    """Add the `tracking` and `tracks` groups, the data, and its densities under `draws`."""
    model = result.model
    data = f"{labels_site(model)}_obs"
    layout.add_sites("observed_data", {data: result.measurements})
    # After a resumed run, a draw's densities would need the rows before these.
    if log_likelihood and not result.is_resumed:
        pointwise = _log_densities(model, result.rule, draws)
        layout.add_sites("log_likelihood", {data: pointwise}, outer=("chain", "draw"))
        layout.notes["log_likelihood", data] = NOT_FOR_LOO

    layout.add("tracking", "count_probability", ("count",), result.count_probabilities())
    layout.add("tracking", "num_live", ("time",), result.num_live)
    layout.add("tracking", "labelling", ("time",), result.labelling())
    if model.program.num_steps <= _MAX_ROWS_FOR_PAIRS:
        layout.add(
            "tracking", "same_target_probability", ("row", "other_row"), result.same_target_probability()
        )
    tracks = result.tracks()
    columns = vars(tracks) | {"time": storable_times(as_given(tracks.time, tracks.date_type))}
    del columns["date_type"]
    for name, value in columns.items():
        if value is not None:
            layout.add("tracks", name, ("entry", "state", "other_state")[: value.ndim], value)


@functools.partial(jax.jit, static_argnames="rule")
def _log_densities(model: StateSpace, rule: str | Rule, draws: Sites) -> Array:
    """Return each row's log-density (chain, draw, M) under each draw's associations and parameters."""

    def score(sites: Sites) -> Array:
        tracking = tracking_model_of(model.given_parameters(sites), rule)
        labels, variants = labels_in(model, tracking.timeline, sites)
        log_densities = tracking.given(variants).log_densities(Links.of(labels))
        return tracking.timeline.unsorted(log_densities, model.program.num_steps)

    return lax.map(lambda chain: lax.map(score, chain), draws)
