"""The forward algorithm as an effect handler."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.algorithm import ExactEngine
from numpyro_smc.filters.deterministic import DeterministicFilter
from numpyro_smc.filters.discrete import marginals, passes, paths
from numpyro_smc.filters.discrete.layout import Layout, layout_of, mark_range
from numpyro_smc.filters.discrete.result import DiscreteEnd, DiscreteFilterResult
from numpyro_smc.filters.discrete.tables import Enumeration, Start, before_any_lag, gaps_in, spread
from numpyro_smc.filters.series import SeriesFilter, SeriesResult, each_series
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.resuming.continuation import conformed_state
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.trees import voided
from numpyro_smc.particles.weights import running_total


class DiscreteFilter(DeterministicFilter[DiscreteFilterResult]):
    """The forward algorithm: the exact filter for states with finitely many values.

    It sums over all joint values of the latent sites, in time T K^2 for K values. The carry may hold
    anything that the last few steps' values and the data fix. The filter is deterministic and
    differentiable, so `NUTS(DiscreteFilter(model))` and SVI infer the parameters with the states summed out,
    as with `GaussianFilter`. Smoothers, paths, modes and `viterbi` are exact for its result.
    Independent series, such as a plate of chains, are filtered apart, and give a `SeriesResult`.

    :param fn: the model: a NumPyro time-series function, whose states are Bernoulli, Categorical,
        Binomial or DiscreteUniform, or have some other finite range of integers. A masked state weighs 1 for
        each of its values.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param initial_state: the sites before the scan that are summed out, chosen by default as for `SIR`.

    Reference: Cappe, Moulines and Ryden, Inference in Hidden Markov Models, chapter 5.
    """

    has_expectation = True

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), mark_range)

    def check(self, model: StateSpace) -> None:
        if model.program.tracking is not None:
            super().check(model)
        if unfixed := [name for name in model.free_parameters if not model.program[name].is_discrete]:
            raise ModelError(
                f"Parameter {quoted(unfixed)} has no value. Fix it with params={{...}}, or infer it with "
                "NUTS(smc.DiscreteFilter(model))."
            )
        pinned = layout_of(one_series(model, 0) if _is_apart(model) else model).pinned
        if pinned and is_concrete(model.constants):
            # Where the gaps are does not depend on the parameters, which may have no values yet.
            with eval_context():
                gaps = gaps_in(replace(model, params={}, entry={}), pinned)
            if names := [name for name in gaps if gaps[name]]:
                raise ModelError(
                    f"Later steps read site {quoted(names)}, so its gaps are states, with more values than "
                    "DiscreteFilter can sum over. Use smc.SIR, or fill the gaps."
                )

    def engine(self, model: StateSpace) -> Any:
        return self.conditional_engine(model, None)

    def conditional_engine(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> Any:
        if _is_apart(model):
            return SeriesFilter(self).engine(model)
        return DiscreteEngine(layout_of(model), has_gaps_in_inputs(model))

    def expectation(self, model: StateSpace) -> "Counts":
        is_apart = _is_apart(model)
        return _counts(model, layout_of(one_series(model, 0) if is_apart else model), is_apart)

    def filter_model(self, model: StateSpace, rng_key: Array) -> Any:
        if _is_apart(model):
            return SeriesFilter(self).filter_model(model, rng_key)
        return _with_warning(replace(_run(model, layout_of(model), None), _model=model))

    def _resume_model(self, result: Any, model: StateSpace, rng_key: Array, is_valid: Any) -> Any:
        if _is_apart(model) or isinstance(result, SeriesResult):
            return SeriesFilter(self).resume_model(result, model, rng_key, is_valid)
        return _with_warning(replace(_resume(model, layout_of(model), result.end, is_valid), _model=model))


def _is_apart(model: StateSpace) -> bool:
    """Whether the model has independent series, and one alone can be counted."""
    try:
        return num_series(model) > 1 and bool(layout_of(one_series(model, 0)))
    except ModelError:
        return False


@dataclass(frozen=True)
class DiscreteEngine(ExactEngine):
    """The forward algorithm on these tables."""

    layout: Layout
    is_forward: bool = False  # the mode of differentiation: reverse gives NaN where an input has gaps

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return _log_likelihood(model, self.layout)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return paths.draw_path(model, self.layout, rng_key)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        found = _run(model, self.layout, None) if state is None else _resume(model, self.layout, state, True)
        return found.end, found.step_log_likelihood

    def describe(self) -> dict[str, Any]:
        return {"filter": "DiscreteFilter"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """The E-step of Baum and Welch: how often the path uses each entry of the tables."""

    weights: passes.Tables
    layout: Layout = field(metadata={"static": True})
    is_apart: bool = field(metadata={"static": True})

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        def one(model: StateSpace, weights: passes.Tables) -> Array:
            return passes.weighted_sum(weights, Enumeration(model, self.layout).tables())

        model = dynamics.model
        return each_series(one, model, self.weights).sum() if self.is_apart else one(model, self.weights)


@jax.jit(static_argnames=("layout", "is_apart"))
def _counts(model: StateSpace, layout: Layout, is_apart: bool) -> Counts:
    def one(model: StateSpace) -> passes.Tables:
        return passes.posterior(Enumeration(model, layout).tables())[1]

    return Counts(each_series(one, model) if is_apart else one(model), layout, is_apart)


@jax.jit(static_argnames="layout")
def _log_likelihood(model: StateSpace, layout: Layout) -> Array:
    listed = Enumeration(model, layout)
    return listed.voided(passes.log_likelihood(listed.tables()))


@jax.jit(static_argnames="layout")
def _run(model: StateSpace, layout: Layout, earlier: DiscreteEnd | None) -> DiscreteFilterResult:
    start = None if earlier is None else earlier.start
    listed = Enumeration(model, layout, start)
    tables = listed.tables()
    rows = passes.forward(tables)
    terms = listed.voided(passes.increments(tables, rows))
    steps = marginals.step_clouds(listed, rows, marginals.only_closing(tables), model.structure.static_sites)
    has_failed = ~jnp.isfinite(terms.cumsum())
    states = listed.after(-1)
    last = rows[-1] - rows[-1].max()
    old, lost = (jnp.zeros(()), jnp.zeros(())) if earlier is None else (earlier.log_likelihood, earlier.lost)
    closing = passes.log_sum(last + tables.closing) - passes.log_sum(last)
    following = Start(last - passes.log_sum(last), states, states.static)
    return DiscreteFilterResult(
        log_likelihood=old + (terms.sum() + lost),
        step_log_likelihood=terms,
        _initial=marginals.initial_cloud(listed.start),
        _steps=steps._replace(log_weights=jnp.where(has_failed[:, None], jnp.nan, steps.log_weights)),
        _start=start,
        _closing=tables.closing,
        end=DiscreteEnd(following, *running_total(old, lost, terms.sum(), closing), layout),
        _model=None,
    )


@jax.jit(static_argnames="new")
def _resume(model: StateSpace, new: Layout, end: DiscreteEnd, is_valid: Any) -> DiscreteFilterResult:
    old = end.layout
    shape = end.start.log_weights.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(np.prod(shape), *leaf.shape[3:]), end.start)
    flat = flat._replace(states=conformed_state(flat.states, model, len(flat.log_weights)))
    if (old.carried, old.lags) == (new.carried, new.lags) or max(old.lags, new.lags) < 2:
        start = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)
    else:
        # Gaps have become states, so the old lags do not line up with the new ones, and are kept apart.
        start = before_any_lag(spread(flat, (len(flat.log_weights), 1, new.shape[2]), 0))
    return voided(_run(model, new, replace(end, start=start)), jnp.logical_not(is_valid))


def _with_warning(result: DiscreteFilterResult) -> DiscreteFilterResult:
    terms = result.step_log_likelihood
    if is_concrete(terms) and not np.isfinite(terms).all():
        warn(
            f"The log-likelihood is -inf: at step {np.isfinite(terms).argmin()}, every value of the states "
            "is impossible or has a density of NaN. Check that row of the data, and the parameters."
        )
    return result
