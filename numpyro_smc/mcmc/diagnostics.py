"""Tells the user of a chain that has failed: it is stuck, its parameters have not mixed, or a path is frozen.

`MCMC` never shows a kernel its draws. So the state keeps a `Monitor`, which is judged at the last draw of a
run, at fixed points before it, and again by the export. That is done on the host, where it compiles nothing.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from scipy.stats import rankdata

from numpyro_smc._private import run_length
from numpyro_smc.errors import quoted, warn, warn_if
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace

STUCK_AFTER = 250  # iterations without a move
_CHECKS = np.array([200, 500, 1000, 4000, 16_000, 64_000])  # in draws after warm-up
# The draws that are kept. Whenever the chain ends, up to 256 and at least half as many are evenly spaced.
_KEPT = np.unique(np.outer(2 ** np.arange(10), np.arange(1, 257)))
# A monitor's length tells which it keeps: stored states may have fewer.
_SCHEDULES = {len(kept): kept for kept in (_KEPT, np.unique(np.outer([10, 40, 160, 640], np.arange(1, 101))))}
# The ESS below which a chain has failed, by its number of draws. A run that will go on is given more time.
_FINAL_LIMITS = {0: 0.0, 10: 1.5, 30: 4.0, 100: 8.0, 350: 15.0, 1500: 20.0, 4000: 35.0}
_EARLY_LIMITS = {499: 0.0, 500: 5.0, 1000: 13.0, 4000: 35.0}
_SHORT = 200  # Fewer draws cannot tell a slow chain from a failed one.
_LEAST_FOR_PATHS = 20  # draws. In fewer, a sound filter too leaves some state as it was.
_DOUBT = 1.5  # the factor by which the usual estimate of the ESS may fall short by chance
_NUM_PROBES = 32


class Monitor(NamedTuple):
    """What a chain has done since warm-up."""

    draws: Sites  # of each parameter, some of its draws, (K, ...)
    num_changes: Sites  # for each element of the path, how often a move of the path changed it


class Remedies(NamedTuple):
    """What a kernel advises when its parameters, or its paths, do not move."""

    parameters: str
    paths: str


def start(model: StateSpace, parameters: Sites, path: Sites) -> Monitor:
    """An empty monitor of these continuous parameters, and of the states among the sites in `path`."""
    names: list[str] = []
    if model.program.tracking is None:
        fixed = model.given_parameters(parameters) if path else model
        has_states = all(name in path for name in fixed.coordinates)
        names = [*fixed.drawn, *(fixed.coordinates if has_states else fixed.states)]
    return Monitor(
        {
            name: jnp.asarray(np.zeros((len(_KEPT), *jnp.shape(value)), jnp.result_type(value)))
            for name, value in parameters.items()
        },
        {
            name: jnp.asarray(np.zeros(path[name].shape, np.int32))
            for name in names
            # An imputed site is mostly data.
            if name in path and model.program[name].kind != "imputed"
        },
    )


def count_changes(monitor: Monitor | None, old: Sites, new: Sites, is_warming_up: Array) -> Monitor | None:
    """Record a move of the path given the parameters.

    Moves of the parameters that drag the path along must be left out: they would hide a frozen one.
    """
    if monitor is None:  # in a state that version 0.1 stored
        return None
    counts = monitor.num_changes
    return monitor._replace(
        num_changes={name: counts[name] + ((old[name] != new[name]) & ~is_warming_up) for name in counts}
    )


def keep_draw(state: Any, sites: Sites) -> Any:
    """The state of one chain, with the parameters among `sites` recorded."""
    if state.monitor is None:
        return state
    draws = {}
    for name, rows in state.monitor.draws.items():
        # A row is overwritten until the draw that it is for has come.
        row = (state.i - state.num_warmup > _SCHEDULES[len(rows)]).sum()
        draws[name] = rows.at[row].set(sites[name], mode="drop")
    return state._replace(monitor=state.monitor._replace(draws=draws))


def check_while_running(model: StateSpace, state: Any, remedies: Remedies) -> None:
    """After each iteration, of one chain or of a batch: warn of failure, if it is time to look."""
    count = (state.i - state.num_warmup).max()
    if hasattr(state, "num_stalled"):
        stalled = state.num_stalled
        is_news = (count > 0) & ((stalled == STUCK_AFTER) | ((count == 1) & (stalled > STUCK_AFTER)))
        message = f"A chain is stuck: it has not moved in {STUCK_AFTER} iterations. {remedies.parameters}"
        warn_if(is_news.any(), message)
    if state.monitor is None:
        return
    timed = model.program.names("step")
    length = run_length()

    def is_last(count: Any) -> Any:
        # A run that goes on from an earlier one ends at a later multiple.
        return (count > 0) & (count % length == 0) if length else np.False_

    def is_due(count: Any) -> Any:
        return is_last(count) | (count == _CHECKS).any()

    def tell(count: Array, draws: Sites, frozen: Sites) -> None:
        if is_due(int(count)):  # `vmap` runs both branches
            _judge(int(count), draws, frozen, timed, remedies, is_last=bool(is_last(int(count))))

    def look() -> None:
        jax.debug.callback(tell, count, *_evidence(model, count, state.z, state.monitor, state.i.ndim > 0))

    lax.cond(is_due(count), look, lambda: None)


def check_finished(model: StateSpace, state: Any, remedies: Remedies) -> None:
    """Warn if the chains that ended in `state` have failed."""
    if state.monitor is not None and (count := int(np.max(state.i - state.num_warmup))) > 0:
        # Parallel chains leave their state on a mesh, which the model's own arrays do not share.
        sites, monitor = jax.device_get((state.z, state.monitor))
        draws, frozen = _evidence(model, count, sites, monitor, state.i.ndim > 0)
        _judge(count, draws, frozen, model.program.names("step"), remedies, is_last=True)


def check_stalls(num_stalled: Array, thinning: int, remedies: Remedies) -> None:
    """Warn of chains that stayed put for long, given that field of their draws, (chain, draw)."""
    longest = np.asarray(num_stalled).max(1)
    limit = min(STUCK_AFTER, max(50, num_stalled.shape[1] * thinning // 4))
    if stuck := np.flatnonzero(longest >= limit).tolist():
        warn(f"Chains {stuck} were stuck, for up to {longest.max()} iterations. {remedies.parameters}")


@functools.partial(jax.jit, static_argnames="is_batch")
def _evidence(
    model: StateSpace, count: Array, sites: Sites, monitor: Monitor, is_batch: bool
) -> tuple[Sites, Sites]:
    """The kept draws and the masks of frozen elements, with a first axis of chains."""
    if not is_batch:
        sites, monitor = jax.tree.map(lambda leaf: leaf[None], (sites, monitor))
    if not monitor.num_changes:
        return monitor.draws, {}
    return monitor.draws, jax.vmap(functools.partial(_frozen, model, count))(sites, monitor.num_changes)


def _frozen(model: StateSpace, count: Array, sites: Sites, num_changes: Sites) -> Sites:
    """The elements of one chain's path that have hardly changed, although they are uncertain."""
    fixed = model.given_parameters(sites)
    dynamics = Dynamics(fixed)
    program = model.program
    still = {name: number < jnp.minimum(count / 100, 20) for name, number in num_changes.items()}
    discrete = {name: mask for name, mask in still.items() if program[name].is_discrete}
    frozen = {name: mask for name, mask in still.items() if name not in discrete}
    if not all(program[name].has_density for name in fixed.random_sites):
        return frozen
    path = dynamics.latent_part(sites)

    # Without noise, and so without a density, a state may be a constant.
    def has_noise(time: Array, state: Any, row: Sites) -> Array:
        return dynamics.log_transition(time, state, {name: row[name] for name in fixed.coordinates}) < jnp.inf

    recorded = dynamics.replay(path, "value", fixed.structure.centring.states).sites
    in_step = dynamics.map_steps(has_noise, recorded | path)[0]
    before = dynamics.log_density("before", dynamics.before(dynamics.start(path))) < jnp.inf
    for name, mask in frozen.items():
        frozen[name] = (mask.T & (before if name in fixed.drawn else in_step)).T
        support = program.graph.type_of(("support", name)) if ("support", name) in program.graph else None
        # So may some elements of a matrix with a constraint, such as a Cholesky factor.
        if getattr(getattr(support, "base_constraint", support), "event_dim", 0) == 2:
            frozen[name] = frozen[name].all((-2, -1))
    if discrete:
        is_uncertain = _are_uncertain(dynamics, path, discrete)
        frozen |= {name: mask & is_uncertain for name, mask in discrete.items()}
    return frozen


def _are_uncertain(dynamics: Dynamics, path: Sites, still: Sites) -> Array:
    """Whether several of the discrete elements `still` could well be one more or one less.

    A discrete state that is nearly certain rightly never changes, so its count alone says nothing.
    """
    is_still, _ = ravel_pytree(still)
    ranks = (2 * jnp.arange(_NUM_PROBES) + 1) * is_still.sum() // (2 * _NUM_PROBES)
    probes = jnp.searchsorted(is_still.cumsum(), ranks, side="right")
    unravel = ravel_pytree({name: np.zeros(mask.shape, np.int32) for name, mask in still.items()})[1]

    def log_density(probe: Array, shift: Array) -> Array:
        shifts = unravel(jnp.where(jnp.arange(is_still.size) == probe, shift, 0).astype(jnp.int32))
        moved = {name: (path[name] + shifts[name]).astype(path[name].dtype) for name in still}
        # A Boolean site has only one other value.
        is_same = ravel_pytree({name: moved[name] == path[name] for name in still})[0].all()
        return jnp.where(is_same == (shift == 0), dynamics.log_joint(path | moved), -jnp.inf)

    below, here, above = lax.map(
        lambda probe: jax.vmap(log_density, (None, 0))(probe, jnp.arange(-1, 2)), probes
    ).T
    is_new = jnp.diff(probes, prepend=-1) > 0
    num_uncertain = (is_new & (jnp.fmax(below, above) > here - jnp.log(5))).sum()
    return (num_uncertain >= 3) & (4 * num_uncertain >= is_new.sum())


def _judge(
    count: int, draws: Sites, frozen: Sites, timed: tuple[str, ...], remedies: Remedies, is_last: bool = False
) -> None:
    masks = {name: np.asarray(mask) for name, mask in frozen.items() if count >= _LEAST_FOR_PATHS}
    places = "; ".join(_place(name, mask, name in timed) for name, mask in masks.items() if mask.any())
    limits = _FINAL_LIMITS if is_last else _EARLY_LIMITS
    sizes = dict(_small_ess(count, draws, np.interp(count, list(limits), list(limits.values()))))
    least = max(min(sizes.values(), default=1), 1)
    worth = f"its first {count} draws of {quoted(sizes)} are worth only about {least:.0f} independent ones"
    if count < _SHORT:
        if findings := [worth] * bool(sizes) + [f"{count} draws never renewed {places}"] * bool(places):
            warn(f"A chain is too short to show the posterior: {', and '.join(findings)}. Raise num_samples.")
        return
    if places:
        warn(
            f"A chain's path is frozen: the filter has all but never renewed {places}. Neither these "
            f"states nor the parameters show the posterior, whatever their ESS. {remedies.paths}"
        )
    if sizes:
        warn(
            f"A chain has not mixed: {worth}, and do not show the posterior. A far longer run may do, if its "
            f"ESS says so. {remedies.parameters}"
        )


def _place(name: str, mask: np.ndarray, is_timed: bool) -> str:
    """A site, and the steps at which its mask (chain, T, ...) is set."""
    if not is_timed:
        return f"the initial state {name!r}"
    elements = mask.any(0).reshape(mask.shape[1], -1)
    steps = np.flatnonzero(elements.any(1))
    columns = np.flatnonzero(elements.any(0))
    when = f"step {steps[0]}" if len(steps) == 1 else f"{len(steps)} steps from {steps[0]} to {steps[-1]}"
    shown = ", ".join(map(str, columns[:5])) + ", ..." * (len(columns) > 5)
    return f"{name!r} at {when}" + f" (elements {shown})" * (len(columns) < elements.shape[1])


def _evenly_spaced(count: int, kept: np.ndarray) -> np.ndarray:
    """A mask of the `kept` draws by which the first `count` are judged."""
    stride = np.diff(kept, prepend=0)[min(int(np.searchsorted(kept, count)), len(kept) - 1)]
    return (kept % stride == 0) & (kept <= count)


def _small_ess(count: int, draws: Mapping[str, Any], limit: float) -> Iterator[tuple[str, float]]:
    """The parameters for which the first `count` draws of some chain and element have an ESS below `limit`.

    It is that of an autoregression of order 1, fitted to the ranks of evenly spaced draws. The usual
    estimate also sees a slow drift under fast noise, but is so noisy that it counts only with a margin.
    """
    for name, kept in draws.items():
        rows = _evenly_spaced(count, _SCHEDULES[kept.shape[1]])
        if rows.sum() < 4:
            return
        values = np.asarray(kept)[:, rows].reshape(len(kept), rows.sum(), -1)
        ranks = rankdata(values, axis=1)
        variance = ranks.var(1)
        jump = np.square(np.diff(ranks, axis=1)).mean(1) / 2
        ess = rows.sum() * jump / np.maximum(2 * variance - jump, 1e-9)
        with np.errstate(invalid="ignore", divide="ignore"):
            usual = effective_sample_size(ranks.swapaxes(0, 1)[None])
        ess = np.where(usual > 0, np.minimum(ess, _DOUBT * usual), ess)
        # Where a site moves, an element that does not is fixed by its constraint.
        is_fixed = (variance == 0) & (variance > 0).any(1, keepdims=True)
        least = max(float(np.where(is_fixed, np.inf, ess).min(initial=np.inf)), 1.0)
        # Few kept draws are worth no more than their number.
        if least < min(limit, 0.35 * rows.sum()):
            yield name, least
