"""`multi_target`: many targets and their measurements, as sites of an ordinary NumPyro model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax, random
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, is_concrete, warn_if
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import NoisyFunction
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.model.tracing.tracking_site import TrackingSite
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.model.association import Prior
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.scans import Scans
from numpyro_smc.tracking.model.sightings import Sightings
from numpyro_smc.tracking.model.specification import Specification, TrackingFacts

# If so many simulated labellings all disagree with the marks, these are too unlikely to be met by rejection.
_MAX_ATTEMPTS = 2000


class Labels(TrackingSite):
    """The distribution of the labels (M,) of all rows, in the caller's order."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, specification: Specification, obs: Any) -> None:
        self.specification = specification
        self.obs = obs
        super().__init__((), (specification.facts.num_rows,), validate_args=False)

    def simulate(self, key: Array) -> tuple[Array, Array, Array]:
        """Draw the labels (M,), which rows hold a measurement (M,), and how many found no row."""
        timeline = self.specification.timeline
        num_rows = self.specification.facts.num_rows
        prior = self.specification.prior
        marks = self.specification.marks
        numbers, is_present, num_lost = prior.simulate(key) if marks is None else _agreeing(key, prior, marks)
        labels = Links.of(numbers).labels()
        return timeline.unsorted(labels, num_rows), timeline.unsorted(is_present, num_rows), num_lost

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        labels, _, _ = self.simulate(key)
        return labels

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        raise ModelError(
            "Stock NumPyro cannot score associations. Use smc.RBMCDA, smc.PMMH or smc.ParticleGibbs."
        )


def _agreeing(key: Array, prior: Prior, marks: Array) -> tuple[Array, Array, Array]:
    """Run `prior.simulate` given the marks, by rejection. If no draw agrees, its last result is -1."""

    def agrees(numbers: Array) -> Array:
        found = Links.of(jnp.where(marks > 0, numbers, 0))
        wanted = Links.of(marks)
        return ((found.previous == wanted.previous) & (found.is_target == wanted.is_target)).all()

    def goes_on(loop: tuple) -> Array:
        count, is_found, _ = loop
        return ~is_found & (count < _MAX_ATTEMPTS)

    def attempt(loop: tuple) -> tuple:
        count, _, _ = loop
        numbers, is_present, num_lost = prior.simulate(random.fold_in(key, count))
        return count + 1, agrees(numbers), (numbers.astype(jnp.int32), is_present, jnp.int32(num_lost))

    # If all rows are marked there is nothing to draw.
    start = 0, (marks > 0).all(), (marks, marks > 0, jnp.int32(0))
    _, is_found, (numbers, is_present, num_lost) = lax.while_loop(goes_on, attempt, start)
    return numbers, is_present, jnp.where(is_found, num_lost, -1)


class Measurements(TrackingSite):
    """The distribution of the data (M, p) given the labels.

    A row's density is conditional on the earlier rows of its target.
    """

    support = constraints.real_vector

    def __init__(self, specification: Specification, labels: Array, is_present: Array | bool = True) -> None:
        self.specification = specification
        self.labels = labels
        self.is_present = is_present
        super().__init__((specification.facts.num_rows,), (specification.size,), validate_args=False)

    def _links(self) -> Links:
        return Links.of(self.specification.timeline.sorted(jnp.asarray(self.labels)))

    def simulate(self, key: Array) -> tuple[Array, Array]:
        """Draw each row's true state (M, d), which is NaN for clutter, and its measurement (M, p)."""
        model = self.specification
        links = self._links()
        timeline = model.timeline
        num_rows = model.facts.num_rows
        rows_key, clutter_key = random.split(key)
        sensors = model.sensors
        firsts = None  # under `from_measurement`, the value that each row has if it is a target's first
        if not isinstance(model.birth, Gaussian):
            firsts = sensors.sample(random.fold_in(clutter_key, 2), model.first_laws, timeline.sensor)

        def draw(key: Array, mean: Array, cov: Array) -> Array:
            root = mx.cholesky(cov[..., None], semidefinite=True)[..., 0]
            return mean + root @ random.normal(key, mean.shape)

        def step(states: Array, row: Array) -> tuple[Array, Array]:
            state_key, noise_key = random.split(random.fold_in(rows_key, row))
            earlier = links.previous[row]
            entry = take(model.entries, row)
            moved = model.transition(states[earlier], timeline.gap(earlier, row))
            born = tuple(take(model.birth, 0)) if firsts is None else model.located(firsts[row], entry)
            state = draw(state_key, *where(earlier < 0, born, moved))
            value = draw(noise_key, *sensors.observation(state, entry))
            if firsts is not None:
                value = jnp.where(earlier < 0, firsts[row], value)
            return states.at[row].set(state), value

        blank = jnp.zeros((timeline.size, model.state_size))
        states, rows = lax.scan(step, blank, jnp.arange(timeline.size))
        clutter = sensors.sample(clutter_key, model.clutter, timeline.sensor) if model.clutter else jnp.nan
        is_target = links.is_target[:, None]
        is_angle = sensors.is_angle(timeline.sensor)
        rows = jnp.where(is_target, rows, clutter)
        if is_angle is not None:
            rows = jnp.where(is_angle.T, wrapped(rows), rows)
        rows = timeline.unsorted(jnp.where(sensors.columns(timeline.sensor).T, rows, jnp.nan), num_rows)
        states = timeline.unsorted(jnp.where(is_target, states, jnp.nan), num_rows)
        return states, jnp.where(jnp.asarray(self.is_present)[..., None], rows, jnp.nan)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        _, rows = self.simulate(key)
        return rows

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        tracking = self.specification.tracking_model(value)
        return tracking.timeline.unsorted(tracking.log_densities(self._links()), self.batch_shape[0])

    def record(self, mark: Mark, data: Any) -> TrackingFacts:
        return self.specification.record(mark, data)


def multi_target(
    name: str,
    *,
    times: Any,
    birth: Any,
    transition: NoisyFunction,
    observation: NoisyFunction | Sequence[NoisyFunction],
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
    depend on sampled parameters. Infer with `RBMCDA`, `PMMH` or `ParticleGibbs`.

    With `obs=None` it simulates, and also records `"c_states"` (M, d): the true state behind each row.
    Under `Scans`, the rows that share a time and sensor are that scan's capacity. Unused rows are NaN, and
    `"c_overflow"` counts the measurements that found no row.

    :param times: (M,), in any order, ties allowed. Dates count in days.
    :param birth: the state's law at a target's first measurement: a `Normal` or `MultivariateNormal`
        of shape (d,), a pair (mean, covariance), or `smc.tracking.from_measurement(...)`.
    :param transition: `(state, dt)` to the mean and covariance of the state a time `dt` later.
    :param observation: `state` to the mean (p,) and covariance of its measurement. With affine means
        and covariances that do not depend on the state, inference is exact; otherwise it is approximate.
        It may be a list by sensor. A shorter mean than the others stands for the first columns of `obs`.
    :param association: `smc.tracking.Sightings(...)` or `smc.tracking.Scans(...)`.
    :param clutter: the distribution of a clutter measurement, of shape (p,), if there is clutter. It may
        be a list by sensor.
    :param angles: which elements of a measurement are angles in radians, and wrap around; or a list of
        such lists, by sensor.
    :param covariates: a pytree of arrays (M, ...). `observation(state, row)` then gets the row's entry.
    :param sensor: (M,), integers from 0. Rows at one time are taken in the order of their sensors.
    :param identities: (M,), marks: 0 is unknown, equal positive numbers are one target, and different ones
        are different targets. The likelihood sums over the labellings that agree.
    :param attributes: `(if_target, if_clutter)`, each (M,): log-densities of anything else that is known of
        a row, such as a detector's score. A simulation does not read them.
    :param obs: (M, p). NaN was not measured, and a whole row of NaN is no measurement, whatever its mark.
    :return: the labels.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.3.1.
    """
    specification = Specification(
        times,
        birth,
        transition,
        observation,
        association,
        clutter,
        angles,
        covariates,
        sensor,
        identities,
        attributes,
    )
    associations = Labels(specification, obs)
    if obs is not None or TrackingSite.is_being_read():
        labels = numpyro.sample(name, associations)
        rows = None if obs is None else specification.rows_of(obs)
        numpyro.sample(f"{name}_obs", Measurements(specification, labels), obs=rows)
    else:
        labels = _simulate(name, associations)
    numpyro.deterministic(f"{name}_count", jnp.max(labels, initial=0))
    return labels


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
    labels_key, rows_key = random.split(key)
    labels = numpyro.sample(name, associations, rng_key=labels_key)
    simulated, is_present, num_lost = associations.simulate(labels_key)
    is_own = jnp.all(labels == simulated)  # not so if the labels were substituted
    if associations.specification.facts.has_marks:
        message = (
            f"None of {_MAX_ATTEMPTS} simulated labellings agreed with identities. Simulate without them and "
            f"take marks from {name!r}, or pass samples of {name!r} to Predictive."
        )
        labels = _refused_if(is_own & (num_lost < 0), message, labels)
    if associations.specification.facts.is_scans:
        message = (
            f"{name!r} is given, and cannot tell clutter from unused rows. For a posterior predictive check "
            "under Scans, pass only the parameters."
        )
        labels = _refused_if(~is_own & jnp.any(labels == 0), message, labels)
    measurements = Measurements(associations.specification, labels, is_present | ~is_own)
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
