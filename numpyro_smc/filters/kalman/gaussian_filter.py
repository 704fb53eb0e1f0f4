"""The Kalman filter and its approximations for nonlinear models, as an effect handler."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, Flag, refuse_conditional_form
from numpyro_smc.filters.handler import Filter, wrong_result
from numpyro_smc.filters.kalman import passes
from numpyro_smc.filters.kalman.run import GaussianEnd, KalmanRun
from numpyro_smc.filters.kalman.step import Belief, KalmanStep, StageResult, parts_of
from numpyro_smc.filters.kalman.summaries import moments_over_time
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.kalman import Linear
from numpyro_smc.gaussian.rules import Extended, Rule, as_rule
from numpyro_smc.model.analysis.linearity import DESCRIBERS, GAUSSIAN_FAMILIES, linearity_of
from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer, labels, observed_sites
from numpyro_smc.particles.trees import flattened, voided
from numpyro_smc.particles.weights import running_total


class GaussianFilter(Filter):
    """Filter that keeps the state as one Gaussian: the Kalman filter, or an approximation by a `rule`.

    Every part of the model that is linear and Gaussian is treated exactly, whatever the rule. The filter
    is deterministic and differentiable, so `NUTS(GaussianFilter(model))` and SVI infer the parameters with
    the states integrated out. There the model ends at its scan, which becomes the factor
    `"smc_log_likelihood"`. Under `seed` or `Predictive`, one smoothed path flows on as well. In a `with`
    block it takes over the scan alone, which returns NaN for the states unless a path is drawn. NUTS then
    samples the initial state too, and its run is exported by `arviz.from_numpyro`.

    :param fn: the model: a NumPyro time-series function with continuous states.
    :param rule: for the nonlinear parts: `"extended"`, `"unscented"`, `"cubature"`, `"gauss_hermite"`,
        `"symmetric"`, or an object of `smc.rules`.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param initial_state: the sites before the scan that are integrated out, chosen by default as for `SIR`.
    :param match_moments: whether a site that is not Gaussian may be replaced by the Gaussian with its mean
        and covariance, which is an approximation. Otherwise it is refused.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        rule: str | Rule = "extended",
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        match_moments: bool = False,
    ) -> None:
        algorithm = Kalman(rule=as_rule(rule), match_moments=bool(match_moments))
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)


@dataclass(frozen=True, kw_only=True)
class Kalman(Algorithm):
    """The algorithm of `GaussianFilter`."""

    name = "GaussianFilter"
    capabilities = Capabilities(e_step="sigma_points")
    rule: Rule = Extended()  # noqa: RUF009 (it is immutable)
    match_moments: bool = False

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), *DESCRIBERS)

    def check(self, model: StateSpace) -> None:
        if unfixed := [n for n in model.free_parameters if model.program[n].family not in GAUSSIAN_FAMILIES]:
            raise ModelError(
                f"Parameter {quoted(unfixed)} has no value. Fix it with params={{...}}, or infer it with "
                "NUTS(smc.GaussianFilter(model))."
            )
        super().check(model)
        for flaw in linearity_of(model).flaws:
            if flaw.is_family and not self.match_moments:
                raise ModelError(
                    f"GaussianFilter cannot treat {flaw.subject} exactly: it {flaw.cause}. Use smc.SIR or "
                    "smc.RaoBlackwellizedPF, or accept an approximation with match_moments=True. A site "
                    "before the scan can also be made a parameter, by leaving it out of initial_state=[...]."
                )
        if uninformative := linearity_of(model).uninformative:
            message = (
                f"Site {quoted(uninformative)} depends on the state through its variance alone, from which a "
                "Gaussian filter learns nothing. Use smc.AutoFilter or smc.SIR."
            )
            # With no other observation the result would be the prior, which approximates nothing.
            if set(observed_sites(model.program, "step")) <= set(uninformative):
                raise ModelError(message)
            warn(message)

    def check_run(self, model: StateSpace) -> None:
        self.check(model)
        if model.free_parameters and linearity_of(model).flaws:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so it joins the Gaussian state. "
                "In a nonlinear model it may hardly be learnt. Fix it with params={...}, infer it with "
                "NUTS(smc.GaussianFilter(model)), or list it in initial_state=[...] if that is meant."
            )

    def filter(self, model: StateSpace, rng_key: Array) -> KalmanRun:
        return self._filtered(model, None)

    def resume(self, earlier: Filtered, model: StateSpace, rng_key: Array, is_valid: Flag) -> KalmanRun:
        if not isinstance(earlier, KalmanRun):
            raise wrong_result(self)
        resumed = self._filtered(model, voided(earlier.end, jnp.logical_not(is_valid)))
        return replace(resumed, is_exact=resumed.is_exact and earlier.is_exact)

    def _filtered(self, model: StateSpace, earlier: GaussianEnd | None) -> KalmanRun:
        filtered, terms = _run(model, self, earlier)
        _warn_about_failure(terms)
        return replace(filtered, model=model)

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> Algorithm:
        if linearity_of(model).flaws:
            refuse_conditional_form(self)
        return self.prepared(model)

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return passes.log_likelihood(model, self.rule)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return passes.draw_path(model, self.rule, rng_key)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        step = KalmanStep(model, linearity_of(model), self.rule, will_smooth=False)
        run = passes.forward(step, step.start() if state is None else _resumed_start(step, state))
        return Joint.of(parts_of(step.graph, step.linearity.state("init")), run.last.gaussian), run.increments

    def approximation(self, model: StateSpace) -> str | None:
        for flaw in linearity_of(model).flaws:
            return f"{flaw.subject} {flaw.cause}, and GaussianFilter treats that by the rule {self.rule}"
        return None

    def describe(self) -> dict[str, Any]:
        return {"rule": repr(self.rule)}


def _resumed_start(step: KalmanStep, state: Joint) -> StageResult:
    # A leaf that was a plain number joins the Gaussian once gaps in the data reach it.
    new = [leaf for leaf in step.linearity.leaves if ("init", leaf) not in state.names]
    values = flattened([step.model.entry[leaf] for leaf in new])[:, None]
    constant = Linear(values, jnp.zeros((len(values), 0, 1)), jnp.zeros((len(values), len(values), 1)))
    state = state.extended(parts_of(step.graph, labels("init", new)), (), constant)
    gaussian, state = step.hand_on(state, "init")
    return StageResult(Belief(gaussian, {}), state, {}, {})


@jax.jit
def _run(model: StateSpace, algorithm: Kalman, earlier: GaussianEnd | None) -> tuple[KalmanRun, Sites]:
    """Return the run without its model, and each site's terms (T,) of the log-likelihood."""
    linearity = linearity_of(model)
    step = KalmanStep(model, linearity, algorithm.rule)
    run = passes.forward(step, step.start() if earlier is None else _resumed_start(step, earlier.state))
    closing = total(run.terms[name] for name in model.program.names("after") if name in run.terms)
    old, lost = (jnp.zeros(()), jnp.zeros(())) if earlier is None else earlier[1:]
    last = Joint.of(parts_of(step.graph, linearity.state("init")), run.last.gaussian)
    means, covariances = moments_over_time(step, run.joints.steps, linearity.static)
    result = KalmanRun(
        log_likelihood=old + (run.increments.sum() + lost),
        step_log_likelihood=run.increments,
        means=means,
        covariances=covariances,
        joints=run.joints,
        end=GaussianEnd(last, *running_total(old, lost, run.increments.sum(), closing)),
        model=None,  # type: ignore[arg-type]
        algorithm=algorithm,
        is_exact=not linearity.flaws,
        has_earlier_rows=earlier is not None,
    )
    return result, run.terms


def _warn_about_failure(terms: Sites) -> None:
    failed = {name: ~np.isfinite(term) for name, term in terms.items()} if is_concrete(terms) else {}
    if times := [int(flags.argmax()) for flags in failed.values() if flags.any()]:
        culprits = [name for name, flags in failed.items() if flags[min(times)]]
        warn(
            f"The log-likelihood is -inf: at step {min(times)}, site {quoted(culprits)} is impossible, NaN "
            "or without variance. Check that row of the data, and every scale and covariance so far."
        )
