"""The Rauch-Tung-Striebel smoother, with its paths and its sigma points.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.5.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.kalman import passes
from numpyro_smc.filters.kalman.passes import Joints
from numpyro_smc.filters.kalman.step import KalmanStep, unflattened
from numpyro_smc.filters.kalman.summaries import Gaussians, moments_of, moments_over_time, variance_of
from numpyro_smc.filters.marginals import Contents
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Cubature, Rule, is_crowded
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State, continued_path
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.streams import fast_key

_VAGUE = 1e4  # A standard deviation is vague if it is so many times both the filter's usual one and 1.
_ROUNDINGS = 4  # So many rounding errors of a standard deviation are left when later data has cancelled it.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmoothedGaussians(Gaussians):
    """The Gaussian of each state given all the data. `means` and `covariances` hold the initial state too."""

    filtered: Any
    means: Sites
    covariances: Sites
    joints: Joints

    def sigma_points(self) -> tuple["SigmaPoints", "SigmaPoints", "SigmaPoints"]:
        """Return points for the expectation of any function of one stage, such as its log-density.

        They are those of the filter's rule, or the cubature rule's if its degree is below 2 or they are
        too close together for float32.

        :return: the `values` of the sites before the scan; each step's entering `state` jointly with the
            `values` of its latent sites; and the final `state`.
        """
        model = self.filtered.model
        return _sigma_points(
            KalmanStep(model, linearity_of(model), self.filtered.algorithm.rule), *self.joints
        )

    def contents(self) -> Contents:
        return super().contents()._replace(timed=self.filtered.model.program.names("step"))


@functools.partial(jax.jit, static_argnames="rule")
def smooth(model: StateSpace, rule: Rule, filtered: Joints) -> tuple[Sites, Sites, Joints]:
    """Return the means and covariances given all the data, and the joint Gaussians behind them."""
    step = KalmanStep(model, linearity_of(model), rule)
    joints = passes.backward(filtered)
    first_means, first_covariances = _initial_moments(step.model, joints.opening)
    means, covariances = moments_over_time(step, joints.steps, ())
    return first_means | means, first_covariances | covariances, joints


def _initial_moments(model: StateSpace, opening: Joint) -> tuple[Sites, Sites]:
    """Return the means and covariances of the Gaussian sites before the scan, with no batch axis."""
    initial = [name for name in model.drawn if ("value", name) in opening.names]
    return jax.tree.map(lambda leaf: leaf[0], moments_of(model.program, opening, initial))


def check_vagueness(model: StateSpace, rule: Rule, joints: Joints, means: Sites, covariances: Sites) -> None:
    """Raise if a start is so vague that its rounding errors outweigh what the data leaves of its variance."""
    if not is_concrete((model, joints)) or not means:
        return
    # A look at the factors spares most models a compilation.
    if all(np.all(np.abs(leaf) < _VAGUE) for leaf in jax.device_get(jax.tree.leaves(joints))):
        return
    with eval_context():
        widths = jax.device_get(_widths(model, joints, means, covariances))
    usual = np.median(
        np.concatenate([one.ravel() for name in means for one in jax.tree.leaves(widths[name])])
    )
    widths = {name: width for name, width in widths.items() if isinstance(width, np.ndarray)}
    is_vague = {name: width > _VAGUE * max(usual, 1) for name, width in widths.items()}
    if not any(flags.any() for flags in is_vague.values()):
        return
    with eval_context():
        smoothed_means, smoothed_covariances, _ = smooth(model, rule, joints)
        smoothed = jax.tree.map(variance_of, smoothed_means, smoothed_covariances)
    for name in widths:
        if name not in smoothed:
            continue
        floor = _ROUNDINGS * np.finfo(widths[name].dtype).eps * widths[name]
        if np.any(is_vague[name] & (np.sqrt(smoothed[name]) < floor)):
            raise ModelError(
                f"Site {name!r} starts with a standard deviation of {widths[name].max():.2g}, and the data "
                "narrows it by more than floats of this width can follow backwards. Give the initial state a "
                "narrower prior, or call numpyro.enable_x64() first."
            )


@jax.jit
def _widths(model: StateSpace, joints: Joints, means: Sites, covariances: Sites) -> Sites:
    """Return the standard deviations before smoothing, with those of the initial state."""
    first_means, first_covariances = _initial_moments(model, joints.opening)
    return jax.tree.map(
        lambda mean, covariance: jnp.sqrt(variance_of(mean, covariance)),
        means | first_means,
        covariances | first_covariances,
    )


@functools.partial(jax.jit, static_argnames=("rule", "is_resumed", "num_samples"))
def sample(
    rng_key: Array, model: StateSpace, rule: Rule, filtered: Joints, is_resumed: bool, num_samples: int
) -> Sites:
    """Draw paths (S, T, ...) from the smoothing distribution."""
    step = KalmanStep(model, linearity_of(model), rule)
    joints = passes.backward(filtered)

    def whole(key: Array) -> Sites:
        return step.dynamics.with_deterministic(passes.draw_gaussian_sites(key, step, joints, {}))

    def continuing(key: Array) -> Sites:
        first_key, rows_key = random.split(key)
        first = passes.draw_state(first_key, step, joints.opening, "init")
        path = first.static | passes.draw_rows(rows_key, step, joints.steps, first, {})
        return continued_path(model, first.carry, passes.with_angles_wrapped(step, path))

    return jax.vmap(continuing if is_resumed else whole)(random.split(fast_key(rng_key), num_samples))


class SigmaPoints(NamedTuple):
    """Weighted points of a joint smoothing Gaussian. Leaves are (P, ...), or (T, P, ...) for the steps."""

    state: State
    values: Sites
    weights: Array  # (P,)


def _sigma_points(
    step: KalmanStep, opening: Joint, steps: Joint
) -> tuple[SigmaPoints, SigmaPoints, SigmaPoints]:
    model = step.model
    linearity = step.linearity

    def points(joint: Joint, wanted: Sequence[Label], has_state: bool, names: Sequence[str]) -> SigmaPoints:
        """Return the points m + L u of the `wanted` part of a Gaussian, for the rule's unit points u."""
        mean, root = joint.marginal(wanted)
        is_unfit = step.rule.degree < 2 or (len(mean) and is_crowded(step.rule, len(mean)))
        rule = Cubature() if is_unfit else step.rule
        units, weights = rule.points(len(mean)) if len(mean) else (jnp.zeros((0, 1)), jnp.ones(1))
        rows = mean + mx.product(factors.triangular(root), jnp.asarray(units)[..., None])[..., 0]
        found = {
            name: jnp.moveaxis(value, -1, 0)
            for (_, name), value in unflattened(step.graph, wanted, rows).items()
        }
        carried = State({}, {})
        if has_state:
            carried = State({i: found[i] for i in linearity.leaves}, {n: found[n] for n in linearity.static})
        return SigmaPoints(
            carried,
            passes.with_angles_wrapped(step, {name: found[name] for name in names}),
            jnp.asarray(weights),
        )

    pair = [*linearity.state("carry"), *labels("value", model.states)]
    paired = jax.vmap(lambda joint: points(joint, pair, has_state=True, names=model.states))(steps)
    return (
        points(opening, labels("value", model.drawn), has_state=False, names=model.drawn),
        paired._replace(weights=paired.weights[0]),
        points(jax.tree.map(lambda leaf: leaf[-1], steps), linearity.state("next"), has_state=True, names=()),
    )
