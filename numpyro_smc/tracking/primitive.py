"""`multi_target`: many targets and their measurements, as sites of an ordinary NumPyro model."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array, lax, random
from numpyro.distributions import constraints

from numpyro_smc.errors import ModelError, warn_if
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.rules import NoisyFunction
from numpyro_smc.model.graph import Mark
from numpyro_smc.model.scene_site import SceneSite
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.scans import Scans
from numpyro_smc.tracking.sightings import Sightings
from numpyro_smc.tracking.specification import Facts, Specification


class Labels(SceneSite):
    """The labels of all rows, in the caller's order."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, specification: Specification, obs: Any) -> None:
        self.specification, self.obs = specification, obs
        super().__init__((), (specification.facts.num_rows,), validate_args=False)

    def simulate(self, key: Array) -> tuple[Array, Array, Array]:
        """Labels, which rows hold a measurement, and how many measurements found no row."""
        timeline, num_rows = self.specification.timeline, self.specification.facts.num_rows
        numbers, is_present, num_lost = self.specification.prior.simulate(key, timeline)
        return (
            timeline.unsorted(Links.of(numbers).labels(), num_rows),
            timeline.unsorted(is_present, num_rows),
            num_lost,
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.simulate(key)[0]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        raise ModelError(
            "Stock NumPyro cannot score associations. Use smc.RBMCDA, smc.PMMH or smc.ParticleGibbs."
        )


class Measurements(SceneSite):
    """The rows of the data, given their labels. A row's density is given its target's earlier rows."""

    support = constraints.real_vector

    def __init__(self, specification: Specification, labels: Array, is_present: Array | bool = True) -> None:
        self.specification, self.labels, self.is_present = specification, labels, is_present
        super().__init__((specification.facts.num_rows,), (specification.size,), validate_args=False)

    def _links(self) -> Links:
        return Links.of(self.specification.timeline.sorted(jnp.asarray(self.labels)))

    def simulate(self, key: Array) -> tuple[Array, Array]:
        """Each row's true state, NaN for clutter, and its measurement."""
        model, links = self.specification, self._links()
        timeline, num_rows = model.timeline, model.facts.num_rows
        rows_key, clutter_key = random.split(key)

        def draw(key: Array, mean: Array, cov: Array) -> Array:
            return mean + mx.cholesky(cov[..., None], semidefinite=True)[..., 0] @ random.normal(
                key, mean.shape
            )

        def step(states: Array, row: Array) -> tuple[Array, Array]:
            state_key, noise_key = random.split(random.fold_in(rows_key, row))
            earlier = links.previous[row]
            moved = model.transition(states[earlier], timeline.gap(earlier, row))
            law = (
                jnp.where(earlier < 0, new[..., 0], old) for new, old in zip(model.birth, moved, strict=True)
            )
            state = draw(state_key, *law)
            return states.at[row].set(state), draw(noise_key, *model.observation(state))

        states, rows = lax.scan(
            step, jnp.zeros((timeline.size, len(model.birth.mean))), jnp.arange(timeline.size)
        )
        clutter = jnp.nan if model.clutter is None else model.clutter.sample(clutter_key, (timeline.size,))
        rows = timeline.unsorted(
            jnp.where(links.is_target[:, None], model.scene(rows).wrap(rows.T).T, clutter), num_rows
        )
        states = timeline.unsorted(jnp.where(links.is_target[:, None], states, jnp.nan), num_rows)
        return states, jnp.where(jnp.asarray(self.is_present)[..., None], rows, jnp.nan)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.simulate(key)[1]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        densities = self.specification.scene(jnp.asarray(value, float)).log_densities(self._links())
        return self.specification.timeline.unsorted(densities, self.batch_shape[0])

    def record(self, mark: Mark, data: Any) -> Facts:
        return self.specification.record(mark, data)


def multi_target(
    name: str,
    *,
    times: Any,
    birth: Any,
    transition: NoisyFunction,
    observation: NoisyFunction,
    association: Sightings | Scans,
    clutter: Any = None,
    angles: Sequence[int] = (),
    obs: Any = None,
) -> Array:
    """An unknown number of independent targets, and M measurements that do not say whose they are.

    For `name="c"` it adds the sites `"c"` (M,), the labels; `"c_obs"` (M, p), the data; and `"c_count"`,
    the number of distinct targets. Label 0 is clutter or a row without a measurement, and targets are
    1, 2, ... in order of first appearance. Every argument but `times` and `obs` may depend on sampled
    parameters. Infer with `RBMCDA`, `PMMH` or `ParticleGibbs`.

    With `obs=None` it simulates, and also records `"c_states"` (M, d): the true state behind each row.
    Under `Scans`, the rows that share a time are that scan's capacity. Unused rows are NaN, and
    `"c_overflow"` counts the measurements that found no row.

    :param times: (M,), in any order, ties allowed. Dates count in days.
    :param birth: the state's law at a target's first measurement: a `Normal` or `MultivariateNormal`
        of shape (d,), or a pair (mean, covariance).
    :param transition: `(state, dt)` to the mean and covariance of the state a time `dt` later.
    :param observation: `state` to the mean (p,) and covariance of its measurement. With affine means
        and covariances that do not depend on the state, inference is exact; otherwise it is approximate.
    :param association: `smc.tracking.Sightings(...)` or `smc.tracking.Scans(...)`.
    :param clutter: the distribution of a clutter measurement, of shape (p,), if there is clutter.
    :param angles: which elements of a measurement are angles in radians, and wrap around.
    :param obs: (M, p). A row of NaN is no measurement.
    :return: the labels.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.3.1.
    """
    specification = Specification(times, birth, transition, observation, association, clutter, angles)
    associations = Labels(specification, obs)
    if obs is not None or SceneSite.is_being_read():
        labels = numpyro.sample(name, associations)
        numpyro.sample(
            f"{name}_obs",
            Measurements(specification, labels),
            obs=None if obs is None else specification.rows_of(obs),
        )
    else:
        labels = _simulate(name, associations)
    numpyro.deterministic(f"{name}_count", jnp.max(labels, initial=0))
    return labels


def _simulate(name: str, associations: Labels) -> Array:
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
    measurements = Measurements(associations.specification, labels, is_present | ~is_own)
    numpyro.sample(f"{name}_obs", measurements, rng_key=rows_key)
    numpyro.deterministic(f"{name}_states", measurements.simulate(rows_key)[0])
    if associations.specification.facts.is_scans:
        warn_if(
            ~is_own & jnp.any(labels == 0),
            f"{name!r} is given, and cannot tell clutter from unused rows, so all its zeros become "
            "clutter. For a posterior predictive check under Scans, pass only the parameters.",
        )
        num_lost = numpyro.deterministic(f"{name}_overflow", jnp.where(is_own, num_lost, 0))
        warn_if(
            num_lost > 0,
            f"A simulated scan overflowed its rows (see '{name}_overflow'). Repeat each time more often.",
        )
    return labels
