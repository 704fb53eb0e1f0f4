"""Rao-Blackwellized Monte Carlo data association."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, random

from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted, warn
from numpyro_smc.filters.handler import LIKELIHOOD_SITE, ParticleFilter, required_key
from numpyro_smc.gaussian.rules import Rule, as_rule
from numpyro_smc.model.missing import layers
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.sites import Message, is_weighted
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.surroundings import with_outer_values
from numpyro_smc.particles.trees import take
from numpyro_smc.particles.weights import choose
from numpyro_smc.tracking import running
from numpyro_smc.tracking.checks import check_scene
from numpyro_smc.tracking.primitive import Labels, Measurements
from numpyro_smc.tracking.results import TrackingResult
from numpyro_smc.tracking.running import Plan
from numpyro_smc.tracking.specification import arrays_of


class RBMCDA(ParticleFilter):
    """Particle filter for a model with `multi_target`: it samples associations, and nothing else.

    Each particle runs a Kalman filter for each of its targets. The likelihood estimate is unbiased if
    the transition and observation are affine; otherwise it is that of the approximation by `rule`.
    As a model or in a `with` block, it replaces `multi_target` by the factor `"smc_log_likelihood"`
    and one drawn labelling.

    :param fn: the model.
    :param params: a value for every parameter.
    :param max_targets: the most targets that a particle may have alive at once; needing more is an error.
        By default there is no limit, except under `jit` and in kernels, where it is 512.
    :param rule: as for `GaussianFilter`, for a nonlinear transition or observation.

    `num_particles`, `resampling` and `ess_threshold` are those of `SIR`. Under `Scans` it resamples
    only between scans.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.3.1.
    """

    reads_scenes = True

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        max_targets: int | None = None,
        rule: str | Rule = "extended",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
    ) -> None:
        super().__init__(
            fn, num_particles=num_particles, params=params, resampling=resampling, ess_threshold=ess_threshold
        )
        as_rule(rule)
        self.max_targets = None if max_targets is None else positive_count("max_targets", max_targets)
        self.rule = rule

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> TrackingResult:
        """Filter `model(*args, **kwargs)`."""
        return self._result(self._read_for_run(rng_key, args, kwargs), rng_key, None)

    def resume(self, result: TrackingResult, rng_key: Array, *args: Any, **kwargs: Any) -> TrackingResult:
        """Continue from `result` over new data only, with its parameters.

        The new times must not be earlier than the old, and under `Scans` must be later. The likelihood
        and the labels carry on; the arrays cover the new rows.
        """
        if not isinstance(result, TrackingResult):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        earlier = result._checked_model()
        model = self._with(params=earlier.params)._read_for_run(rng_key, args, kwargs)
        facts, birth = model.program.scene, arrays_of(model)[-1]
        is_same = facts.without_sizes() == earlier.program.scene.without_sizes()
        if not is_same or (len(birth.mean), self.num_particles) != result._cloud.targets.mean.shape[::2]:
            raise ModelError("resume needs a result of the same model, with the same number of particles.")
        last_time, has_begun = result._end
        gap = arrays_of(model)[0].time.at(0).since(last_time)
        is_early = has_begun & (facts.num_rows > 0) & ((gap <= 0) if facts.is_scans else (gap < 0))
        if is_concrete(is_early) and is_early:
            raise ModelError(
                "The new data must come after the old, and a scan cannot be split. Pass only the new rows, "
                "with their true times."
            )
        return self._result(model, rng_key, result, jnp.where(is_early, jnp.nan, result.log_likelihood))

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The scalar `run(...).log_likelihood` alone. Under `jit` it is NaN if the slots run out."""
        model = self._read_for_run(rng_key, args, kwargs)
        return self._with_enough_slots(
            model, rng_key, 0, lambda plan: running.log_likelihood(model, plan, rng_key)
        )[0]

    def _check_can_filter(self, model: StateSpace) -> None:
        if model.program.scene is None:
            raise ModelError("RBMCDA needs a model that calls smc.multi_target. For a scan, use smc.SIR.")
        if model.drawn:
            raise ModelError(
                f"RBMCDA samples only associations, but {quoted(model.drawn)} has no value. Fix it with "
                "params={...}, or infer it with smc.PMMH or smc.ParticleGibbs."
            )

    def _read_for_run(self, rng_key: Array, args: Any, kwargs: Any) -> StateSpace:
        model = super()._read_for_run(rng_key, args, kwargs)
        check_scene(model)
        return model

    def _plan(self, model: StateSpace, in_use: int = 0) -> Plan:
        slots = running.compiled_slots(self.max_targets, model.program.scene, in_use)
        return Plan(self._settings(model), self.rule, slots)

    def _with_enough_slots(
        self, model: StateSpace, rng_key: Array, in_use: int, attempt: Callable[[Plan], tuple[Any, Array]]
    ) -> tuple[Any, Plan]:
        plan = self._plan(model, in_use)
        # Under `jit` even a constant is traced.
        if self.max_targets is None and is_concrete((model, rng_key, jnp.zeros(()) + 0)):
            plan = plan._replace(slots=(in_use or min(running.FIRST_SLOTS, plan.slots[0]),))
        while True:
            result, overflowed = attempt(plan)
            if not (is_concrete(overflowed) and overflowed):
                return result, plan
            if self.max_targets is not None:
                raise ModelError(
                    f"A particle needed more than max_targets={self.max_targets} live targets. Raise it or "
                    "leave it out, or let targets die, through `lifetime` or `survival_prob`."
                )
            plan = plan._replace(slots=(max(2 * plan.slots[0], running.FIRST_SLOTS),))

    def _result(
        self, model: StateSpace, rng_key: Array, earlier: TrackingResult | None, so_far: Array | float = 0.0
    ) -> TrackingResult:
        start = earlier and (earlier._cloud, earlier.log_weights + np.log(self.num_particles))
        in_use = len(start[0].roster.label) if start else 0
        run, plan = self._with_enough_slots(
            model, rng_key, in_use, lambda plan: running.full_run(model, plan, rng_key, start)
        )
        result = _assemble(model, plan, run, so_far, earlier and (earlier._cloud, earlier._end))
        if is_concrete(run.ess) and not (ess := np.asarray(run.ess)).all():
            row = int(np.asarray(arrays_of(model)[0].order)[ess.argmin()])
            warn(
                f"The log-likelihood is -inf: no particle can explain row {row} of the data, or the scan "
                "that it ends. Check that row and the parameters, or use more particles."
            )
        return result

    def process_message(self, msg: Message) -> None:
        if msg["type"] not in ("sample", "param"):
            return
        if isinstance(msg["fn"], Labels):
            self._replace_labels(msg)
        elif any(isinstance(layer, Labels | Measurements) for layer in layers(msg["fn"])):
            if is_weighted(msg):
                raise ModelError(
                    f"Site {msg['name']!r} is masked or scaled. Leave rows out with NaN instead."
                )
            msg["value"], msg["stop"] = jnp.zeros(msg["fn"].shape()), True
        else:
            super().process_message(msg)

    def _replace_labels(self, msg: Message) -> None:
        name, labels = msg["name"], msg["fn"]
        if self._unused_params or msg["value"] is not None:
            raise ModelError(
                f"RBMCDA cannot fix {quoted(self._unused_params or [name])}: it is not a parameter."
            )

        def alone() -> None:
            drawn = numpyro.sample(name, labels)
            numpyro.sample(f"{name}_obs", Measurements(labels.specification, drawn), obs=labels.obs)

        model = read_model(with_outer_values(alone), (), {})
        check_scene(model)
        filter_key, draw_key = random.split(required_key(numpyro.prng_key()))
        result = self._result(model, filter_key, None)
        numpyro.factor(LIKELIHOOD_SITE, result.log_likelihood)
        drawn = result.associations[choose(draw_key, result.log_weights)]
        msg["value"], msg["stop"] = numpyro.deterministic(name, drawn), True


@functools.partial(jax.jit, static_argnames="plan")
def _assemble(model: StateSpace, plan: Plan, run: running.Run, so_far: Array, earlier: Any) -> TrackingResult:
    timeline, num_rows = arrays_of(model)[0], model.program.scene.num_rows
    cloud, end = earlier or (None, None)
    return TrackingResult(
        associations=timeline.unsorted(run.labels.T, num_rows).T,
        log_weights=run.log_weights,
        num_targets=run.cloud.num_targets,
        num_live=timeline.unsorted(run.num_live, num_rows),
        log_likelihood=so_far + run.step_log_likelihood.sum(),
        step_log_likelihood=timeline.unsorted(run.step_log_likelihood, num_rows),
        ess=timeline.unsorted(run.ess, num_rows),
        _model=model,
        _plan=plan,
        _cloud=run.cloud,
        _earlier=take(cloud, run.roots),
        _end=end if end and not num_rows else (timeline.time.at(-1), jnp.array(num_rows > 0)),
    )
