"""Rao-Blackwellized Monte Carlo data association."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, random

from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted, warn
from numpyro_smc.filters.algorithm import Flag
from numpyro_smc.filters.as_model import LIKELIHOOD_SITE, required_key
from numpyro_smc.filters.handler import Filter, check_key
from numpyro_smc.filters.result import held_model
from numpyro_smc.gaussian.rules import Rule, as_rule
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.resuming.comparison import agreement
from numpyro_smc.model.resuming.ending import Ending, ending_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.model.tracing.sites import Message, is_weighted
from numpyro_smc.model.tracing.surroundings import with_outer_values
from numpyro_smc.particles.streams import later_key
from numpyro_smc.particles.weights import choose
from numpyro_smc.tracking.inference import running
from numpyro_smc.tracking.inference.algorithm import DataAssociation
from numpyro_smc.tracking.inference.assembling import assembled, without_padding
from numpyro_smc.tracking.model.checks import check_tracking_model
from numpyro_smc.tracking.model.padding import Padding
from numpyro_smc.tracking.model.primitive import Labels, Measurements
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import arrays_of, inputs_of
from numpyro_smc.tracking.results import Carried, TrackingResult, carried_by


class RBMCDA(Filter):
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
    :param resampling: a scheme of `SIR`, which under `Scans` acts only between scans; or `"optimal"`, which
        at each row selects among all children of all particles, with no duplicates, and looks ahead. Its
        likelihood is far less noisy in clutter, and it is the default under `Scans` unless `ess_threshold`
        is given. Otherwise the default is `"systematic"`.
    :param ess_threshold: as for `SIR`, 0.5 by default. Optimal resampling has none.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.3.1.
    """

    reads_tracking = True
    algorithm: DataAssociation

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        max_targets: int | None = None,
        rule: str | Rule = "extended",
        resampling: str | None = None,
        ess_threshold: float | None = None,
    ) -> None:
        as_rule(rule)
        algorithm = DataAssociation(
            num_particles=num_particles,
            max_targets=None if max_targets is None else positive_count("max_targets", max_targets),
            rule=rule,
            resampling="systematic" if resampling is None else resampling,
            ess_threshold=0.5 if ess_threshold is None else ess_threshold,
            chooses_resampling=resampling is None and ess_threshold is None,
        )
        super().__init__(fn, algorithm=algorithm, params=params)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> TrackingResult:
        """Filter `model(*args, **kwargs)`, and return the last cloud of associations."""
        result = self._result(self._read_for_run(rng_key, args, kwargs), rng_key, None)
        return replace(result, _origin=self._origin((args, kwargs)))

    def resume(self, result: TrackingResult, rng_key: Array, *args: Any, **kwargs: Any) -> TrackingResult:
        """Continue from `result` over new data only, with its parameters.

        The new times must not be earlier than the old, and under `Scans` a scan cannot be split. The
        likelihood, the labels and the tracks' ids carry on; the arrays cover the new rows. Chunks of about
        the same length share compiled code. A changed transition, observation or association prior gives a
        warning, and is refused if `result` was pickled.
        """
        if not isinstance(result, TrackingResult):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        check_key(rng_key, "resume, after the result,")
        carried = carried_by(result)
        held = held_model(result)
        padding = Padding(self._function())
        pf = self.replace(fn=padding) if _is_eager((carried, rng_key)) else self
        model, is_early = _read_later(
            pf, ending_of(held), carried, args, kwargs, isinstance(held, StateSpace)
        )
        so_far = jnp.where(is_early, jnp.nan, result.log_likelihood)
        result = self._result(model, later_key(rng_key, carried.num_rows), carried, so_far, padding.num_rows)
        return replace(result, _origin=self._origin(None))

    def _read_continued(self, earlier: Ending, state: Any, args: Any, kwargs: Any) -> tuple[StateSpace, Flag]:
        model, is_early = _read_later(self, earlier, state, args, kwargs, may_change=False)
        return model, jnp.logical_not(is_early)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """Return the scalar `run(...).log_likelihood` alone. Under `jit` it is NaN if the slots run out."""
        model = self._read_for_run(rng_key, args, kwargs)
        return self._with_enough_slots(
            model, rng_key, 0, lambda one: running.log_likelihood(model, one, rng_key)
        )[0]

    def _with_enough_slots(
        self,
        model: StateSpace,
        rng_key: Array,
        in_use: int,
        attempt: Callable[[DataAssociation], tuple[Any, Array]],
    ) -> tuple[Any, DataAssociation]:
        """Repeat `attempt` with twice the slots until they suffice. Return its outcome and algorithm."""
        algorithm = self.algorithm.prepared(model, in_use)
        if algorithm.max_targets is None and _is_eager((model, rng_key)):
            algorithm = replace(algorithm, slots=(in_use or min(running.FIRST_SLOTS, algorithm.slots[0]),))
        while True:
            outcome, overflowed = attempt(algorithm)
            if not (is_concrete(overflowed) and overflowed):
                return outcome, algorithm
            if algorithm.max_targets is not None:
                raise ModelError(
                    f"A particle needed more than max_targets={algorithm.max_targets} live targets. Raise it "
                    "or leave it out, or let targets die, through `lifetime` or `survival_prob`."
                )
            algorithm = replace(algorithm, slots=(max(2 * algorithm.slots[0], running.FIRST_SLOTS),))

    def _result(
        self,
        model: StateSpace,
        rng_key: Array,
        earlier: Carried | None,
        so_far: Array | float = 0.0,
        num_unpadded: int | None = None,
    ) -> TrackingResult:
        start = None
        past = None
        in_use = 0
        if earlier is not None:
            start = earlier.cloud, earlier.log_weights + np.log(self.algorithm.num_particles)
            past = earlier.end
            in_use = len(earlier.cloud.roster.label)
        run, algorithm = self._with_enough_slots(
            model, rng_key, in_use, lambda one: running.full_run(model, one, rng_key, start, past)
        )
        result = assembled(model, algorithm, run, so_far, earlier)
        if num_unpadded is not None:
            result = without_padding(result, num_unpadded)
        if is_concrete(run.ess) and not (ess := np.asarray(run.ess)).all():
            row = int(np.asarray(arrays_of(model)[0].order)[min(int(ess.argmin()), len(result.ess) - 1)])
            warn(
                f"The log-likelihood is -inf: no particle can explain row {row} of the data, or the scan "
                "that it ends. Check that row and the parameters, or use more particles."
            )
        return result

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        with self:
            return self._function()(*args, **kwargs)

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
            msg["value"] = jnp.zeros(msg["fn"].shape())
            msg["stop"] = True
        else:
            super().process_message(msg)

    def _replace_labels(self, msg: Message) -> None:
        name = msg["name"]
        site = msg["fn"]
        if self._unused_params or msg["value"] is not None:
            raise ModelError(
                f"RBMCDA cannot fix {quoted(self._unused_params or [name])}: it is not a parameter."
            )

        def alone() -> None:
            drawn = numpyro.sample(name, site)
            numpyro.sample(f"{name}_obs", Measurements(site.specification, drawn), obs=site.obs)

        model = read_model(with_outer_values(alone), (), {})
        check_tracking_model(model, self.algorithm.rule)
        filter_key, draw_key = random.split(required_key(numpyro.prng_key()))
        result = self._result(model, filter_key, None)
        numpyro.factor(LIKELIHOOD_SITE, result.log_likelihood)
        drawn = result.associations[choose(draw_key, result.log_weights)]
        msg["value"] = numpyro.deterministic(name, drawn)
        msg["stop"] = True


def _read_later(
    pf: RBMCDA, earlier: Ending, carried: Carried | None, args: Any, kwargs: Any, may_change: bool
) -> tuple[StateSpace, Flag]:
    """Return the model of new rows, and under `jit` whether they come too early."""
    model = pf.replace(params=earlier.params).read(args, kwargs)
    pf.algorithm.check_run(model)
    facts = model.program.tracking
    sizes = (len(arrays_of(model)[-1].mean), pf.num_particles)
    is_same = earlier.tracking is not None and facts.without_sizes() == earlier.tracking.without_sizes()
    if not is_same or (carried and sizes != carried.cloud.targets.mean.shape[::2]):
        raise ModelError("resume needs a result of the same model, with the same number of particles.")
    if parts := _changed_parts(earlier, model):
        message = f"The {parts[0]} of multi_target differs from that of the run that gave the result."
        if not may_change:
            raise ModelError(f"{message} A pickled result, or SMC2's, resumes only under the same model.")
        warn(f"{message} It applies from each target's last measurement on.")
    is_early = carried is not None and (facts.num_rows > 0) & _is_early(model, carried.end)
    if is_concrete(is_early) and is_early:
        raise ModelError(
            "The new data must come after the old, and a scan cannot be split. If old rows were passed "
            "again, pass only the new ones. For rows that arrived late, keep an earlier result and "
            "resume it with all rows since, or call run on all the data: rows may be in any order."
        )
    return model, is_early


def _is_eager(values: Any) -> bool:
    """Tell whether results will be known at once. Under `jit` even a constant is traced."""
    return is_concrete((values, jnp.zeros(()) + 0))


def _changed_parts(earlier: Ending, model: StateSpace) -> list[str]:
    """Return the arguments of `multi_target` that are known to differ between two readings."""
    parts = {"transition": "transition", "observation": "observation", "numbers": "association"}
    facts = model.program.tracking
    parts |= {"variation": "switching or mixture"} if facts.variant_sites else {}
    parts |= {"detection": "association"} if facts.has_view else {}
    ends = inputs_of(model) + labels("value", model.params)
    agrees = agreement(earlier, model, labels("tracking", parts), ends)
    return [name for part, name in parts.items() if agrees["tracking", part] is False]


@jax.jit
def _is_early(model: StateSpace, past: Past) -> Array:
    """Tell whether the first row belongs before the last of the past, or in its scan."""
    timeline = arrays_of(model)[0]
    gap = timeline.time.at(0).since(past.time)
    is_sooner = timeline.sensor[0] < past.sensor + model.program.tracking.is_scans
    return (gap < 0) | ((gap == 0) & is_sooner)
