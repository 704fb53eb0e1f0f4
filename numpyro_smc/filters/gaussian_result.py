"""What a Gaussian filter returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.kalman_passes import Joints, draw_values
from numpyro_smc.filters.kalman_step import KalmanStep
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.continuation import ModelFunction
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.graph import Graph
from numpyro_smc.model.linearity import linearity_of
from numpyro_smc.model.state_space import StateSpace


def moments_of(graph: Graph, joint: Joint, names: Iterable[str]) -> tuple[Sites, Sites]:
    """By site: the means (B, *shape), and the covariances (B, *shape, *shape)."""
    means, covariances = {}, {}
    for name in names:
        mean, cov = (jnp.moveaxis(part, -1, 0) for part in joint.marginal([("value", name)]))
        types, tree = jax.tree.flatten(graph.type_of(("value", name)))
        ends = np.cumsum([leaf.size for leaf in types], dtype=int)
        spans = [(slice(end - leaf.size, end), leaf.shape) for leaf, end in zip(types, ends, strict=True)]
        means[name] = jax.tree.unflatten(
            tree, [mean[:, rows].reshape(len(mean), *shape) for rows, shape in spans]
        )
        covariances[name] = jax.tree.unflatten(
            tree, [cov[:, rows, rows].reshape(len(mean), *shape, *shape) for rows, shape in spans]
        )
    return means, covariances


def variance_of(mean: Array, covariance: Array) -> Array:
    """The diagonal of a covariance (..., *shape, *shape), for a mean (..., *shape)."""
    leading = mean.shape[: 2 * mean.ndim - covariance.ndim]
    size = int(np.prod(mean.shape[len(leading) :]))
    return jnp.maximum(jnp.diagonal(covariance.reshape(*leading, size, size), 0, -2, -1), 0).reshape(
        mean.shape
    )


def moments_over_time(step: KalmanStep, steps: Joint, static: Iterable[str]) -> tuple[Sites, Sites]:
    """`moments_of` the step's sites and the sites `static`, with time in place of the batch."""

    def describe(time: Array, joint: Joint) -> tuple[Sites, Sites]:
        joint = step.with_recorded(time, joint, {}, step.linearity.recorded)
        names = [name for name in step.program.names("step") if ("value", name) in joint.names]
        return jax.tree.map(lambda leaf: leaf[0], moments_of(step.graph, joint, [*static, *names]))

    return jax.vmap(describe)(step.dynamics.times, steps)


class GaussianSummaries:
    """Summaries of Gaussians, each a dict by site with a leading time axis."""

    _means: Sites
    _covariances: Sites

    def mean(self) -> dict[str, Array]:
        """The mean: `{site: (T, ...)}`."""
        return dict(self._means)

    def covariance(self) -> dict[str, Array]:
        """The covariance between each site's own elements: `{site: (T, *shape, *shape)}`."""
        return dict(self._covariances)

    def std(self) -> dict[str, Array]:
        """The standard deviation: `{site: (T, ...)}`."""
        return jax.tree.map(lambda *moments: jnp.sqrt(variance_of(*moments)), self._means, self._covariances)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"Quantile levels must lie in [0, 1], not {q}.")
        scores = ndtri(jnp.asarray(q, float))

        def quantiles(mean: Array, covariance: Array, std: Array) -> Array:
            rank = covariance.ndim - mean.ndim
            axes = tuple(range(mean.ndim - rank, mean.ndim - rank + scores.ndim))
            mean, std = jnp.expand_dims(mean, axes), jnp.expand_dims(std, axes)
            return mean + jnp.where(std == 0, 0.0, std * scores.reshape(scores.shape + (1,) * rank))

        return jax.tree.map(quantiles, self._means, self._covariances, self.std())


class GaussianEnd(NamedTuple):
    """What `resume` goes on from. It leaves out the data after the scan."""

    state: Joint
    log_likelihood: Array
    lost: Array  # what rounding took off it


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GaussianFilterResult(GaussianSummaries):
    """The Gaussians of a `GaussianFilter`. Row t is given the data up to row t of the scan's inputs.

    `mean`, `covariance`, `std` and `quantile` cover the step's latent and deterministic sites, and sites
    before the scan that the step reads directly. A deterministic site that is not linear in the state is
    left out, unless the filter approximates it on its way to a mean or the carry. `smc.backward_sample`
    draws them all.

    :ivar log_likelihood: a scalar; -inf if a step's density is zero or NaN.
    :ivar step_log_likelihood: (T,), the terms of its sum.
    :ivar rule: the filter's rule.
    :ivar is_exact: whether the model is linear and Gaussian, so that nothing was approximated.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    _means: Sites
    _covariances: Sites
    _joints: Joints
    _end: GaussianEnd
    _model: StateSpace | None
    rule: Rule = field(metadata={"static": True})
    is_exact: bool = field(metadata={"static": True})
    _is_resumed: bool = field(default=False, metadata={"static": True})
    _function: ModelFunction | None = field(default=None, metadata={"static": True})

    def _lean(self) -> "GaussianFilterResult":
        """This result without the model function, on which compiled code should not be keyed."""
        return replace(self, _function=None)

    def _checked_model(self, caller: str) -> StateSpace:
        if self._model is None:
            raise ValueError(f"{caller} needs the model, which a pickled result lacks. Run the filter again.")
        if self.step_log_likelihood.ndim != 1:
            raise ValueError(f"{caller} takes one result, not a batch. Apply it with jax.vmap.")
        if is_concrete(self.log_likelihood) and not np.isfinite(self.log_likelihood):
            raise ValueError(
                f"{caller} has nothing to work from: the filter failed at step "
                f"{np.isfinite(self.step_log_likelihood).argmin()}. Check the data and the parameters."
            )
        return self._model

    def _step(self) -> KalmanStep:
        assert self._model is not None
        return KalmanStep(self._model, linearity_of(self._model), self.rule)

    def _draw_last(self, key: Array, num_samples: int) -> State:
        """Draws (S, ...) of the state after the last step."""
        step, last = self._step(), jax.tree.map(lambda leaf: leaf[-1], self._joints.steps)
        return jax.vmap(lambda one: draw_state(one, step, last, "next"))(random.split(key, num_samples))

    def __repr__(self) -> str:
        return (
            f"GaussianFilterResult({'exact' if self.is_exact else self.rule}, sites={list(self._means)}, "
            f"steps={jnp.shape(self.step_log_likelihood)[-1]}, log_likelihood={self.log_likelihood})"
        )


def draw_state(key: Array, step: KalmanStep, joint: Joint, role: str) -> State:
    """One draw of a state that is Gaussian throughout."""
    values = draw_values(key, step, joint, list(step.linearity.state(role)))
    return State({i: values[i] for i in step.linearity.leaves}, {n: values[n] for n in step.linearity.static})
