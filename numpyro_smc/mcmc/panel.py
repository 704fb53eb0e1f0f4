"""PMMH's moves for a panel with no gradient, whose independent series have parameters of their own.

A random walk of all parameters at once needs steps that shrink with their number. Here one run of the filter
serves a step of every series' own parameters, and each is accepted by that series' likelihood alone. Two
further steps move the shared parameters: one with the others held, and one that takes a hierarchical prior's
members along, and so gets out of the funnel in which its scale is small.

The chain keeps an estimate for each series, and these are independent, so every step leaves it exact.

References: Wiqvist, Golightly, McLean and Picchini, Efficient Inference for Stochastic Differential Equation
Mixed-Effects Models Using Correlated Particle Pseudo-Marginal Algorithms. Yu and Meng, To Center or Not to
Center.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from numpyro_smc.filters.series import merged_paths
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc.adaptation import FIRST_SCALE, stretched_along
from numpyro_smc.model.parameters import ParameterSpace, spread_of
from numpyro_smc.model.series_parameters import SeriesParameters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.metropolis import acceptance
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

_OWN, _FOLLOWING, _SHARED = range(3)  # the kinds of step, in their order
_SCATTER = 0.7  # of the log of a step's length, so that some steps suit a funnel's neck and some its mouth
_ALLOWANCE = 1.3  # on an acceptance probability in tuning, since noise lowers it however short the step is


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """What the moves need beside the chain's point. The roots L shape steps L z, and warm-up learns them."""

    log_likelihoods: Array  # (series,): the estimates that were accepted
    own_roots: Array  # (series, k, k)
    following_root: Array  # (h, h), for the shared parameters that hierarchical priors read
    shared_root: Array  # (s, s)
    own: tuple[str, ...] = field(metadata={"static": True})  # the names of the series' own parameters


@jax.jit(static_argnames="own")
def start(model: StateSpace, own: tuple[str, ...], point: Point, prior_draws: ArrayLike) -> Panel:
    """Return the moves before warm-up, with their scales from the `prior_draws` (S, d)."""
    layout = SeriesParameters(model, own)
    scales = FIRST_SCALE * spread_of(prior_draws)
    roots = (
        jax.vmap(jnp.diag)(scales[layout.indices]),
        jnp.diag(scales[layout.above]),
        jnp.diag(scales[layout.shared]),
    )
    return Panel(point.series_log_likelihood, *roots, own)


def sweep(
    model: StateSpace,
    run: Callable[[Array, Array], Point],
    key: Array,
    panel: Panel,
    point: Point,
    warmup_iteration: Array,
) -> tuple[Panel, Point, Array]:
    """Make one step of each kind. Return the moves, the chain's new point, and the share accepted.

    :param run: runs the filter with a key at a position.
    :param warmup_iteration: the number of this iteration, or -1 after warm-up.
    """
    layout = SeriesParameters(model, panel.own)
    count, own_size = layout.indices.shape
    sizes = {_OWN: own_size, _FOLLOWING: len(layout.above), _SHARED: len(layout.shared)}
    kinds = [kind for kind in sizes if sizes[kind]]

    def step(state: tuple[Panel, Point], inputs: tuple[Array, Array]) -> tuple[tuple[Panel, Point], Array]:
        panel, old = state
        kind, key = inputs
        draw_key, run_key = random.split(key)
        # One draw serves all, because each takes long to compile. A shared step takes the first row.
        normals = random.normal(draw_key, (count, 2 + max(sizes.values())))
        thresholds = ndtr(jnp.where(kind == _OWN, normals[:, 0], normals[0, 0]))
        noise = normals[:, 2:] * jnp.exp(_SCATTER * normals[:, 1:2])
        position, log_jacobian = _proposed(layout, panel, kind, noise, old.position)
        new = run(run_key, position)

        old_priors, new_priors = jax.vmap(layout.log_priors)(jnp.stack([old.position, position]))
        gains = new.series_log_likelihood + new_priors - old.series_log_likelihood - old_priors
        log_ratio = new.log_posterior - old.log_posterior + log_jacobian
        accept_probs = acceptance(jnp.where(kind == _OWN, gains, log_ratio))
        is_accepted = thresholds < accept_probs
        is_moved = jnp.full(len(position), is_accepted[0]).at[layout.indices].set(is_accepted[:, None])
        panel = where(
            warmup_iteration >= 0, _tuned(panel, kind, noise, accept_probs, warmup_iteration), panel
        )
        return (panel, _merged(model, is_accepted, is_moved, new, old)), is_accepted.mean(dtype=float)

    # In a loop, the filter compiles once.
    inputs = jnp.array(kinds, jnp.int32), random.split(key, len(kinds))
    (panel, point), shares = lax.scan(step, (panel, point), inputs)
    return panel, point, shares.mean()


def _proposed(
    layout: SeriesParameters, panel: Panel, kind: Array, noise: Array, old: Array
) -> tuple[Array, Array]:
    """Return the end (d,) of a step of this kind, and the log of its Jacobian."""

    def stepped(root: Array, noise: Array) -> Array:
        return (root * noise[..., None, : root.shape[-1]]).sum(-1)

    own = old.at[layout.indices].add(stepped(panel.own_roots, noise))
    shared = old.at[layout.shared].add(stepped(panel.shared_root, noise[0]))
    held, old_log_jacobian = layout.members.coordinates(old)
    following, log_jacobian = layout.members.position(
        held.at[layout.above].add(stepped(panel.following_root, noise[0]))
    )
    return lax.select_n(kind, own, following, shared), jnp.where(
        kind == _FOLLOWING, log_jacobian - old_log_jacobian, 0.0
    )


def _tuned(panel: Panel, kind: Array, noise: Array, accept_probs: Array, iteration: Array) -> Panel:
    """Stretch or shrink the root of the kind of step that was made."""

    def stretched(own_kind: int, root: Array, noise: Array, accept_prob: Array) -> Array:
        if not len(root):
            return root
        changed = stretched_along(root, noise[: len(root)], _ALLOWANCE * accept_prob, iteration)
        return jnp.where(kind == own_kind, changed, root)

    return replace(
        panel,
        own_roots=jax.vmap(functools.partial(stretched, _OWN))(panel.own_roots, noise, accept_probs),
        following_root=stretched(_FOLLOWING, panel.following_root, noise[0], accept_probs[0]),
        shared_root=stretched(_SHARED, panel.shared_root, noise[0], accept_probs[0]),
    )


def _merged(model: StateSpace, is_new: Array, is_moved: Array, new: Point, old: Point) -> Point:
    """Return the point with the series `is_new` (series,) and coordinates `is_moved` (d,) of `new`."""
    position = jnp.where(is_moved, new.position, old.position)
    params, log_prior = ParameterSpace(model).constrain(position)
    estimates = jnp.where(is_new, new.series_log_likelihood, old.series_log_likelihood)
    path = merged_paths(model.given(params), is_new, new.sites, old.sites)
    return old._replace(
        position=position,
        sites=params | path,
        log_likelihood=estimates.sum(),
        log_posterior=zero_if_invalid(log_prior + estimates.sum()),
        series_log_likelihood=estimates,
    )
