"""The forward algorithm as an effect handler."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, Flag, check_has_steps, derived
from numpyro_smc.filters.discrete import marginals, passes, paths
from numpyro_smc.filters.discrete.layout import ValueLayout, layout_of, mark_range
from numpyro_smc.filters.discrete.run import DiscreteEnd, ForwardRun
from numpyro_smc.filters.discrete.tables import Enumeration, FirstValues, before_any_lag, gaps_in, spread
from numpyro_smc.filters.handler import Filter, wrong_result
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.series import BySeries, other_series
from numpyro_smc.filters.series_result import SeriesRun
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.resuming.continuation import conformed_state
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.trees import voided
from numpyro_smc.particles.weights import running_total


class DiscreteFilter(Filter):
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

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn, algorithm=Forward(), params=params, initial_state=initial_state)


@dataclass(frozen=True, kw_only=True)
class Forward(Algorithm):
    """The algorithm of `DiscreteFilter`. Its `layout` says which joint values it lists."""

    name = "DiscreteFilter"
    capabilities = Capabilities(e_step="expectation")
    layout: ValueLayout = derived(None)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), mark_range)

    def check(self, model: StateSpace) -> None:
        check_has_steps(model, self.name, "use smc.RBMCDA")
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

    def prepared(self, model: StateSpace) -> Algorithm:
        if _is_apart(model):
            return BySeries(inner=self).prepared(model)
        # Where `MCMC` traces the data, the ranges that a chain's start has found in it must serve.
        is_settled = self.layout is not None and not is_concrete(model)
        return super().prepared(model).with_options(layout=self.layout if is_settled else layout_of(model))

    def filter(self, model: StateSpace, rng_key: Array) -> ForwardRun:
        return _with_warning(replace(_run(model, self, None), model=model))

    def resume(self, earlier: Filtered, model: StateSpace, rng_key: Array, is_valid: Flag) -> ForwardRun:
        if isinstance(earlier, SeriesRun):
            raise other_series(num_series(model))
        if not isinstance(earlier, ForwardRun):
            raise wrong_result(self)
        return _with_warning(replace(_resume(model, self, earlier.end, is_valid), model=model))

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return _log_likelihood(model, self.layout)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return paths.draw_path(model, self.layout, rng_key)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        found = _run(model, self, None) if state is None else _resume(model, self, state, True)
        return found.end, found.step_log_likelihood

    @jax.jit
    def expectation(self, model: StateSpace) -> "Counts":
        return Counts(passes.posterior(Enumeration(model, self.layout).tables())[1], self.layout)


def _is_apart(model: StateSpace) -> bool:
    """Tell whether the model has independent series, and one alone can be counted."""
    try:
        return num_series(model) > 1 and bool(layout_of(one_series(model, 0)))
    except ModelError:
        return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """The E-step of Baum and Welch: how often the path uses each entry of the tables."""

    weights: passes.Tables
    layout: ValueLayout = field(metadata={"static": True})

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        return passes.weighted_sum(self.weights, Enumeration(dynamics.model, self.layout).tables())


@jax.jit(static_argnames="layout")
def _log_likelihood(model: StateSpace, layout: ValueLayout) -> Array:
    listed = Enumeration(model, layout)
    return listed.voided(passes.log_likelihood(listed.tables()))


@jax.jit
def _run(model: StateSpace, algorithm: Forward, earlier: DiscreteEnd | None) -> ForwardRun:
    layout = algorithm.layout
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
    following = FirstValues(last - passes.log_sum(last), states, states.static)
    return ForwardRun(
        log_likelihood=old + (terms.sum() + lost),
        step_log_likelihood=terms,
        initial=marginals.initial_cloud(listed.start),
        steps=steps._replace(log_weights=jnp.where(has_failed[:, None], jnp.nan, steps.log_weights)),
        start=start,
        closing=tables.closing,
        end=DiscreteEnd(following, *running_total(old, lost, terms.sum(), closing), layout),
        model=None,  # type: ignore[arg-type]
        algorithm=algorithm,
    )


@jax.jit
def _resume(model: StateSpace, algorithm: Forward, end: DiscreteEnd, is_valid: Flag) -> ForwardRun:
    new = algorithm.layout
    old = end.layout
    shape = end.start.log_weights.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(np.prod(shape), *leaf.shape[3:]), end.start)
    flat = flat._replace(states=conformed_state(flat.states, model, len(flat.log_weights)))
    if (old.carried, old.lags) == (new.carried, new.lags) or max(old.lags, new.lags) < 2:
        start = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)
    else:
        # Gaps have become states, so the old lags do not line up with the new ones, and are kept apart.
        start = before_any_lag(spread(flat, (len(flat.log_weights), 1, new.shape[2]), 0))
    return voided(_run(model, algorithm, replace(end, start=start)), jnp.logical_not(is_valid))


def _with_warning(result: ForwardRun) -> ForwardRun:
    terms = result.step_log_likelihood
    if is_concrete(terms) and not np.isfinite(terms).all():
        warn(
            f"The log-likelihood is -inf: at step {np.isfinite(terms).argmin()}, every value of the states "
            "is impossible or has a density of NaN. Check that row of the data, and the parameters."
        )
    return result
