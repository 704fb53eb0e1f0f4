"""`multi_target`: many targets and their measurements, as sites of an ordinary NumPyro model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax, random
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, is_concrete, warn_if
from numpyro_smc.gaussian.rules import NoisyFunction, Rule
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.model.tracing.tracking_site import TrackingSite
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.padding import padded
from numpyro_smc.tracking.model.priors.scans import Scans
from numpyro_smc.tracking.model.priors.sightings import Sightings
from numpyro_smc.tracking.model.simulation import (
    MAX_ATTEMPTS,
    draw_rows,
    draw_targets,
    draw_variants,
    redraw_rows,
)
from numpyro_smc.tracking.model.specification import Specification, TrackingFacts
from numpyro_smc.tracking.model.variants import ReportMixture, SwitchingMotion


class Labels(TrackingSite):
    """The distribution of the labels (M,) of all rows, in the caller's order."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, specification: Specification, obs: Any) -> None:
        self.specification = specification
        self.obs = obs
        super().__init__((), (specification.facts.num_rows,), validate_args=False)

    def simulate(self, key: Array) -> tuple[Array, Array, Array, Array]:
        """Draw the labels (M,), which rows hold a measurement (M,), and how many found no row.

        A fourth result is the key with which to draw the measurements.
        """
        timeline = self.specification.timeline
        num_rows = self.specification.facts.num_rows
        numbers, is_present, *rest = draw_targets(self.specification, *random.split(key))
        num_lost, rows_key = rest
        labels = timeline.unsorted(Links.of(numbers).labels(), num_rows)
        return labels, timeline.unsorted(is_present, num_rows), num_lost, rows_key

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        labels, *_ = self.simulate(key)
        return labels

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        raise ModelError(
            "Stock NumPyro cannot score associations. Use smc.RBMCDA, smc.PMMH or smc.ParticleGibbs."
        )


class Measurements(TrackingSite):
    """The distribution of the data (M, p) given the labels and the variants.

    A row's density is conditional on the earlier rows of its target.
    """

    support = constraints.real_vector

    def __init__(
        self,
        specification: Specification,
        labels: Array,
        variants: Array | None = None,
        is_present: Array | bool = True,
    ) -> None:
        self.specification = specification
        self.labels = labels
        self.variants = variants
        self.is_present = is_present
        super().__init__((specification.facts.num_rows,), (specification.size,), validate_args=False)

    def _in_time_order(self) -> tuple[Links, Array | None]:
        labels, variants = jax.tree.map(
            lambda rows: self.specification.timeline.sorted(jnp.asarray(rows)), (self.labels, self.variants)
        )
        return Links.of(labels), variants

    def _as_given(self, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        states, values = (self.specification.timeline.unsorted(one, self.batch_shape[0]) for one in rows)
        return states, jnp.where(jnp.asarray(self.is_present)[..., None], values, jnp.nan)

    def simulate(self, key: Array) -> tuple[Array, Array]:
        """Draw each row's true state (M, d), which is NaN for clutter, and its measurement (M, p)."""
        return self._as_given(draw_rows(self.specification, key, *self._in_time_order()))

    def replicate(self, key: Array, data: Any, rule: str | Rule) -> tuple[Array, Array]:
        """Do as `simulate` does, with the states drawn given the `data`, whose gaps stay."""
        links, variants = self._in_time_order()
        tracking = self.specification.tracking_model(data, rule).given(variants)
        states, values = self._as_given(redraw_rows(self.specification, tracking, key, links))
        return states, jnp.where(jnp.isnan(data), jnp.nan, values)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        _, rows = self.simulate(key)
        return rows

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        links, variants = self._in_time_order()
        tracking = self.specification.tracking_model(value).given(variants)
        return tracking.timeline.unsorted(tracking.log_densities(links), self.batch_shape[0])

    def record(self, mark: Mark, data: Any) -> TrackingFacts:
        return self.specification.record(mark, data)


def multi_target(
    name: str,
    *,
    times: Any,
    birth: Any,
    transition: NoisyFunction | SwitchingMotion,
    observation: NoisyFunction | ReportMixture | Sequence[NoisyFunction | ReportMixture],
    association: Sightings | Scans,
    clutter: Any = None,
    angles: Sequence[Any] = (),
    covariates: Any = None,
    sensor: Any = None,
    identities: Any = None,
    attributes: tuple[Any, Any] | None = None,
    obs: Any = None,
) -> Array:
    """An unknown number of independent targets, and M measurements that do not say whose they are.

    For `name="c"` it adds the sites `"c"` (M,), the labels; `"c_obs"` (M, p), the data; and `"c_count"`,
    the number of distinct targets. Label 0 is clutter or a row without a measurement, and targets are
    1, 2, ... in order of first appearance. Every argument but `times`, `sensor`, `identities` and `obs` may
    depend on sampled parameters. Infer with `RBMCDA`, `PMMH` or `ParticleGibbs`. Under `switching` and
    `mixture`, samples also hold `"c_mode"` and `"c_component"` (M,), with -1 where the label is 0.

    With `obs=None` it simulates, and also records `"c_states"` (M, d): the true state behind each row.
    Under `Scans`, the rows that share a time and sensor are that scan's capacity. Unused rows are NaN, and
    `"c_overflow"` counts the measurements that found no row. A simulation meets `identities` by rejection,
    and raises if 2,000 attempts fail.

    A nonlinear observation of a new target is linearised at the birth law if that explains the measurement,
    and otherwise where the measurement puts the target. A transition or observation that is NaN for a new
    target, as a turn that divides by a rate of zero is, is refused.

    :param times: (M,), in any order, ties allowed. Dates count in days.
    :param birth: the state's law at a target's first measurement: a `Normal` or `MultivariateNormal`
        of shape (d,), a pair (mean, covariance), or `smc.tracking.from_measurement(...)`.
    :param transition: `(state, dt)` to the mean and covariance of the state a time `dt` later; or
        `smc.tracking.switching(...)`. With covariates, `(state, dt, row)` gets the later row's entry.
    :param observation: `state` to the mean (p,) and covariance of its measurement. With affine means
        and covariances that do not depend on the state, inference is exact; otherwise it is approximate.
        It may be `smc.tracking.mixture(...)`, or a list by sensor. A shorter mean than the others stands for
        the first columns of `obs`.
    :param association: `smc.tracking.Sightings(...)` or `smc.tracking.Scans(...)`.
    :param clutter: the distribution of a clutter measurement, of shape (p,), if there is clutter. It may
        be a list by sensor.
    :param angles: which elements of a measurement are angles in radians, and wrap around; or a list of
        such lists, by sensor. They may lie in [0, 2 pi) or [-pi, pi), whichever range the clutter has.
    :param covariates: a pytree of arrays (M, ...). `observation(state, row)` then gets the row's entry.
        A data frame counts as one array, and `dict(frame)` keeps its names.
    :param sensor: (M,), integers from 0. Rows at one time are taken in the order of their sensors.
    :param identities: (M,), marks: 0 is unknown, equal positive numbers are one target, and different ones
        are different targets. A marked row is no clutter. The likelihood sums over the labellings that agree.
    :param attributes: `(if_target, if_clutter)`, each (M,): log-densities of anything else that is known of
        a row, such as a detector's score. A simulation does not read them.
    :param obs: (M, p). NaN was not measured, and a whole row of NaN is no measurement, whatever its mark.
    :return: the labels.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.3.1.
    """
    by_row = {"times": times, "covariates": covariates, "sensor": sensor, "identities": identities}
    by_row, num_unpadded = padded(by_row | {"attributes": attributes, "obs": obs})
    obs = by_row.pop("obs")
    specification = Specification(
        birth=birth,
        transition=transition,
        observation=observation,
        association=association,
        clutter=clutter,
        angles=angles,
        **by_row,
    )
    associations = Labels(specification, obs)
    is_read = TrackingSite.is_being_read()
    if obs is not None or is_read:
        labels = numpyro.sample(name, associations)
        rows = None if obs is None else specification.rows_of(obs)
        # Stock NumPyro gives these sites the values of a sample, when it scores one.
        variants = None if is_read else _variant_sites(name, specification, labels, random.key(0))
        numpyro.sample(f"{name}_obs", Measurements(specification, labels, variants), obs=rows)
    else:
        labels = _simulate(name, associations)
    numpyro.deterministic(f"{name}_count", jnp.max(labels, initial=0))
    # A resumed run uses nothing that follows from the labels, and cutting them to size would compile anew.
    return labels if num_unpadded is None else np.zeros(num_unpadded, np.int32)  # type: ignore[return-value]


def _variant_sites(name: str, specification: Specification, labels: Array, key: Array) -> Array | None:
    """Add the sites of the modes and components, and return the variants: drawn, unless they are given."""
    facts = specification.facts
    if not facts.variant_sites:
        return None
    timeline = specification.timeline
    drawn: Any = draw_variants(specification, key, Links.of(timeline.sorted(jnp.asarray(labels))))
    parts = facts.parts_of(timeline.unsorted(drawn, facts.num_rows), labels)
    return facts.variants_of({end: numpyro.deterministic(f"{name}_{end}", x) for end, x in parts.items()})


def _refused_if(condition: Array, message: str, labels: Array) -> Array:
    """Return `labels`, or raise if the condition holds.

    In compiled code, such as that of `Predictive`, JAX passes the error on as its own.
    """

    def check(is_true: Array, checked: Array) -> Array:
        if is_true:
            raise ModelError(message)
        return checked

    if is_concrete(condition):
        return check(condition, labels)
    # The condition is passed on because `vmap` runs both branches.
    on_host = functools.partial(jax.pure_callback, check, labels, condition, labels, vmap_method="sequential")
    return lax.cond(condition, on_host, lambda: labels)


def _simulate(name: str, associations: Labels) -> Array:
    """Add the sites of a `multi_target` that has no data, and return its labels."""
    # Each site gets the key of a simulation that is repeated here, for what its value does not show.
    key = numpyro.prng_key()
    if key is None:
        raise ModelError(
            "multi_target has no obs, so it simulates, and needs a key. Use Predictive or handlers.seed."
        )
    labels = numpyro.sample(name, associations, rng_key=key)
    simulated, is_present, num_lost, rows_key = associations.simulate(key)
    is_own = jnp.all(labels == simulated)  # not so if the labels were substituted
    if associations.specification.facts.has_marks:
        message = (
            f"None of {MAX_ATTEMPTS} simulated labellings agreed with identities. Simulate without them and "
            f"take marks from {name!r}, or pass samples of {name!r} to Predictive."
        )
        labels = _refused_if(is_own & (num_lost < 0), message, labels)
    if associations.specification.facts.is_scans:
        message = (
            f"{name!r} is given, and cannot tell clutter from unused rows. For a posterior predictive check "
            "under Scans, pass only the parameters."
        )
        labels = _refused_if(~is_own & jnp.any(labels == 0), message, labels)
    variants = _variant_sites(name, associations.specification, labels, rows_key)
    measurements = Measurements(associations.specification, labels, variants, is_present | ~is_own)
    numpyro.sample(f"{name}_obs", measurements, rng_key=rows_key)
    states, _ = measurements.simulate(rows_key)
    numpyro.deterministic(f"{name}_states", states)
    if associations.specification.facts.is_scans:
        num_lost = numpyro.deterministic(f"{name}_overflow", jnp.where(is_own, num_lost, 0))
        warn_if(
            num_lost > 0,
            f"A simulated scan overflowed its rows (see '{name}_overflow'). Repeat each time more often.",
        )
    return labels
