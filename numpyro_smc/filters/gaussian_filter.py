"""The Kalman filter and its approximations for nonlinear models, as an effect handler."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, random
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters import kalman_passes, splicing
from numpyro_smc.filters.gaussian_result import GaussianEnd, GaussianFilterResult, moments_over_time
from numpyro_smc.filters.handler import LIKELIHOOD_SITE, ParticleFilter, check_key
from numpyro_smc.filters.kalman_step import Belief, KalmanStep, Outcome, flattened, parts_of
from numpyro_smc.filters.running import voided
from numpyro_smc.filters.scan_filter import ScanFilter
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.kalman import Linear
from numpyro_smc.gaussian.rules import Rule, as_rule
from numpyro_smc.model.continuation import ModelFunction
from numpyro_smc.model.dynamics import Replay, Sites, total
from numpyro_smc.model.linearity import DESCRIBERS, GAUSSIAN_FAMILIES, linearity_of
from numpyro_smc.model.program import Describer, labels
from numpyro_smc.model.sites import Message
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import draws_are_wanted, is_stock_chooser, under_stock_inference


class GaussianFilter(ScanFilter):
    """Filter that keeps the state as one Gaussian: the Kalman filter, or an approximation by a `rule`.

    Every part of the model that is linear and Gaussian is treated exactly, whatever the rule. The filter
    is deterministic and differentiable, so `NUTS(GaussianFilter(model))` and SVI infer the parameters with
    the states integrated out. There the model ends at its scan, which becomes the factor
    `"smc_log_likelihood"`. Under `seed` or `Predictive`, one smoothed path flows on as well. In a `with`
    block it takes over the scan alone, which returns NaN for the states unless a path is drawn.

    :param fn: the model: a NumPyro function with one `scan`, and continuous states.
    :param rule: for the nonlinear parts: `"extended"`, `"unscented"`, `"cubature"`, `"gauss_hermite"`,
        `"symmetric"`, or an object of `smc.rules`.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param initial_state: the sites before the scan that are integrated out, chosen by default as for `SIR`.
    :param match_moments: whether a site that is not Gaussian may be replaced by the Gaussian with its mean
        and covariance, which is an approximation. Otherwise it is refused.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
    """

    _is_random = False

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        rule: str | Rule = "extended",
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        match_moments: bool = False,
    ) -> None:
        super().__init__(fn, num_particles=1, params=params, initial_state=initial_state)
        self.rule, self.match_moments = as_rule(rule), match_moments

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> GaussianFilterResult:  # type: ignore[override]
        """Filter `model(*args, **kwargs)`. The key is unused, and keeps filters interchangeable."""
        return self._filtered(self._read_for_run(rng_key, args, kwargs), None)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The scalar `run(...).log_likelihood` alone."""
        return kalman_passes.log_likelihood(self._read_for_run(rng_key, args, kwargs), self.rule)

    def resume(  # type: ignore[override]
        self, result: GaussianFilterResult, rng_key: Array, *args: Any, **kwargs: Any
    ) -> GaussianFilterResult:
        """Continue from the last Gaussian of `result` over new data only, under the rules of `SIR.resume`."""
        if not isinstance(result, GaussianFilterResult):
            raise TypeError(
                "The first argument of resume is a GaussianFilter's result, and the second a key."
            )
        check_key(rng_key, "resume, after the result,")
        earlier = result._checked_model("resume")
        model, is_valid = self._read_sequel(earlier, args, kwargs)
        resumed = self._filtered(model, voided(result._end, jnp.logical_not(is_valid)))
        return replace(resumed, is_exact=resumed.is_exact and result.is_exact)

    def _filtered(self, model: StateSpace, earlier: GaussianEnd | None) -> GaussianFilterResult:
        result, terms = _run(model, self.rule, earlier)
        _warn_about_failure(terms)
        return replace(result, _model=model, _function=ModelFunction(self._function()))

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), *DESCRIBERS)

    def _check_can_filter(self, model: StateSpace) -> None:
        if unfixed := [n for n in model.free_parameters if model.program[n].family not in GAUSSIAN_FAMILIES]:
            raise ModelError(
                f"Parameter {quoted(unfixed)} has no value. Fix it with params={{...}}, or infer it with "
                "NUTS(smc.GaussianFilter(model))."
            )
        super()._check_can_filter(model)
        for flaw in linearity_of(model).flaws:
            if flaw.is_family and not self.match_moments:
                raise ModelError(
                    f"GaussianFilter cannot treat {flaw.subject} exactly: it {flaw.cause}. Use smc.SIR or "
                    "smc.RaoBlackwellizedPF, or accept an approximation with match_moments=True. A site "
                    "before the scan can also be made a parameter, by leaving it out of initial_state=[...]."
                )
        for name in linearity_of(model).uninformative:
            warn(
                f"Site {name!r} depends on the state through its variance alone, from which a Gaussian "
                "filter learns nothing. Use a particle filter, such as smc.SIR."
            )

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        model = ParticleFilter._read_for_run(self, rng_key, args, kwargs)
        if model.free_parameters and linearity_of(model).flaws:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so it joins the Gaussian state. "
                "In a nonlinear model it may hardly be learnt. Fix it with params={...}, infer it with "
                "NUTS(smc.GaussianFilter(model)), or list it in initial_state=[...] if that is meant."
            )
        return model

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        if draws_are_wanted():
            return super()._run_as_model(args, kwargs)
        model = self._read(args, kwargs)
        self._check_can_filter(model.given(dict.fromkeys(model.free_parameters)))
        model.check_parameters_precede_state()
        # A stock kernel would sample a site that it can see, even one that has a value.
        fixed = handlers.substitute(functools.partial(self.fn, *args, **kwargs), data=model.params)
        call = handlers.block(fixed, hide_fn=lambda msg: msg.get("name") in model.params)
        model = splicing.with_exposed_parameters(call, model, random.key(0))
        numpyro.factor(LIKELIHOOD_SITE, kalman_passes.log_likelihood(model, self.rule))
        for name, value in model.scope.get("value", _functions_of_parameters(model)).items():
            numpyro.deterministic(name, value)

    def process_message(self, msg: Message) -> None:
        super().process_message(msg)
        if msg["type"] in ("sample", "param") and msg["name"] in self.params and under_stock_inference():
            msg["stop"] = not msg.get("is_observed")

    def _filter_scan(self, inner: list[Messenger], *args: Any, **options: Any) -> Any:
        stack = [(how, source) for how, source in options["substitute_stack"] if how != "replay"]
        stack = [(how, source) for how, source in stack if not is_stock_chooser(source)]
        rng_key = random.key(0) if options["rng_key"] is None else options["rng_key"]
        return super()._filter_scan(inner, *args, rng_key=rng_key, substitute_stack=stack)

    def _emit_path(self, model: StateSpace, rng_key: Array) -> Replay:
        self._check_can_filter(model)
        if not draws_are_wanted():
            numpyro.factor(LIKELIHOOD_SITE, kalman_passes.log_likelihood(model, self.rule))
            # Any number in place of the states would make later code plausibly wrong.
            return splicing.replay_path(
                model, {n: jnp.full_like(model.type_of(n), jnp.nan) for n in (*model.drawn, *model.states)}
            )
        log_likelihood, path = kalman_passes.draw_path(model, self.rule, rng_key)
        numpyro.factor(LIKELIHOOD_SITE, log_likelihood)
        replay = splicing.replay_path(model, path)
        for name in dict.fromkeys([*path, *model.program.names("step", "deterministic")]):
            numpyro.deterministic(name, replay.sites[name])
        return replay


def _functions_of_parameters(model: StateSpace) -> list[str]:
    """The deterministic sites outside the scan that depend on nothing in it, nor on the initial state."""
    program = model.program
    allowed = set(labels("value", (name for name in program.names("before") if name not in model.drawn)))
    names = (*program.names("before", "deterministic"), *program.names("after", "deterministic"))
    return [name for name in names if program.sources([("value", name)]) <= allowed]


def _resumed_start(step: KalmanStep, state: Joint) -> Outcome:
    # A leaf that was a plain number joins the Gaussian once gaps in the data reach it.
    new = [leaf for leaf in step.linearity.leaves if ("init", leaf) not in state.names]
    values = flattened([step.model.entry[leaf] for leaf in new])[:, None]
    constant = Linear(values, jnp.zeros((len(values), 0, 1)), jnp.zeros((len(values), len(values), 1)))
    state = state.extended(parts_of(step.graph, labels("init", new)), (), constant, is_noisy=False)
    return Outcome(Belief(state.marginal(step.linearity.state("init")), {}), state, {}, {})


@functools.partial(jax.jit, static_argnames="rule")
def _run(model: StateSpace, rule: Rule, earlier: GaussianEnd | None) -> tuple[GaussianFilterResult, Sites]:
    linearity = linearity_of(model)
    step = KalmanStep(model, linearity, rule)
    run = kalman_passes.forward(
        step, step.start() if earlier is None else _resumed_start(step, earlier.state)
    )
    closing = total(run.terms[name] for name in model.program.names("after") if name in run.terms)
    old, lost = (jnp.zeros(()), jnp.zeros(())) if earlier is None else earlier[1:]
    # Compensated, because a float32 total would round away the terms of a long stream.
    term = run.increments.sum() - closing + lost
    last = Joint.of(parts_of(step.graph, linearity.state("init")), run.last.gaussian)
    means, covariances = moments_over_time(step, run.joints.steps, linearity.static)
    result = GaussianFilterResult(
        log_likelihood=old + (run.increments.sum() + lost),
        step_log_likelihood=run.increments,
        _means=means,
        _covariances=covariances,
        _joints=run.joints,
        _end=GaussianEnd(last, old + term, term - ((old + term) - old)),
        _model=None,
        rule=rule,
        is_exact=not linearity.flaws,
        _is_resumed=earlier is not None,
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
