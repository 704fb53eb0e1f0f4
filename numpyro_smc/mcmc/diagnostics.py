"""Tells the user of a chain that has failed: it is stuck, its parameters have not mixed, or a path is frozen.

The state keeps a `Monitor`, since the user may keep none of the draws. `loop/watching.py` says when it is
judged, and the export judges it again. The limits are set so that a chain which is merely slow passes.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from scipy.stats import rankdata

from numpyro_smc.compiling import compiled
from numpyro_smc.errors import quoted, warn
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import rows_of

KernelState = Any  # the named tuple of any kernel, which has `i`, `num_warmup`, `z` and `monitor`

# A chain that is stuck.
STUCK_AFTER = 250  # iterations without a move
_STALLS_PER_RUN = 4  # A short run counts as stuck once it has stood still for a quarter of its length,
_LEAST_STALL = 50  # but not for fewer iterations than this, which a sound chain may do too.

# The draws that are kept, counted from the end of warm-up. Whenever the chain ends, up to 256 and at least
# half as many are evenly spaced.
_KEPT = np.unique(np.outer(2 ** np.arange(10), np.arange(1, 257)))
# A monitor's length tells which it keeps: stored states may have fewer.
_SCHEDULES = {len(kept): kept for kept in (_KEPT, np.unique(np.outer([10, 40, 160, 640], np.arange(1, 101))))}
_SHORT = 200  # Fewer draws cannot tell a slow chain from a failed one.

# Parameters that have not mixed. The limits give, by the number of draws, the ESS below which a chain has
# failed, and are interpolated. A run that will go on is given more time.
_FINAL_LIMITS = {0: 0.0, 10: 1.5, 30: 4.0, 100: 8.0, 350: 15.0, 1500: 20.0, 4000: 35.0}
_EARLY_LIMITS = {499: 0.0, 500: 5.0, 1000: 13.0, 4000: 35.0}
_MAX_LIMIT_SHARE = 0.35  # of the kept draws, which are worth no more than their number
_LEAST_FOR_ESS = 4  # kept draws, without which there is no autocorrelation to estimate
_DOUBT = 1.5  # the factor by which the usual estimate of the ESS may fall short by chance

# A path that is frozen.
_LEAST_FOR_PATHS = 20  # draws. In fewer, a sound filter too leaves some state as it was.
_DRAWS_PER_CHANGE = 100  # An element is still if it changed less than once in so many draws,
_ENOUGH_CHANGES = 20  # and less often than this in all.
_NUM_PROBES = 32  # still elements of discrete sites that are tried at other values. Each scores the path.
_RIVAL_ODDS = 5  # A probe is uncertain if the odds against a neighbouring value are less than this.
_LEAST_UNCERTAIN = 3  # probes. One or two may be still by chance,
_PROBES_PER_UNCERTAIN = 4  # and so may fewer than a quarter.
_NUM_SHOWN = 5  # elements of a site that a warning lists


class Monitor(NamedTuple):
    """What a chain has done since warm-up."""

    draws: Sites  # (K, ...): for each parameter, its draws at the iterations `_KEPT`
    num_changes: Sites  # for each element of the path, how often a move of the path changed it


class Remedies(NamedTuple):
    """The sentences with which a kernel ends its warnings."""

    parameters: str  # what to do if the parameters do not move
    paths: str  # what to do if the paths do not


def start(model: StateSpace, parameters: Sites, path: Sites) -> Monitor:
    """Return an empty monitor of these parameters, and of the states among the sites in `path`."""
    draws = {
        name: jnp.asarray(np.zeros((len(_KEPT), *jnp.shape(value)), jnp.result_type(value)))
        for name, value in parameters.items()
    }
    watched = _watched_sites(model, parameters, path)
    return Monitor(draws, {name: jnp.asarray(np.zeros(path[name].shape, np.int32)) for name in watched})


def _watched_sites(model: StateSpace, parameters: Sites, path: Sites) -> list[str]:
    """Return the sites of a path whose changes are counted: recorded states if it has them, not their noise.

    A path is judged by replaying its steps, so nothing is watched in a model without a scan.
    """
    if not path or not model.program.scans:
        return []
    fixed = model.given_parameters(parameters)
    has_states = all(name in path for name in fixed.coordinates)
    names = [*fixed.drawn, *(fixed.coordinates if has_states else fixed.states)]
    # An imputed site is mostly data.
    return [name for name in names if name in path and model.program[name].kind != "imputed"]


def count_changes(monitor: Monitor | None, old: Sites, new: Sites, is_warming_up: Array) -> Monitor | None:
    """Record a move of the path given the parameters.

    Moves of the parameters that drag the path along must be left out: they would hide a frozen one.
    """
    if monitor is None:  # The oldest stored states have none.
        return None
    counts = monitor.num_changes
    return monitor._replace(
        num_changes={name: counts[name] + ((old[name] != new[name]) & ~is_warming_up) for name in counts}
    )


def keep_draw(state: KernelState, sites: Sites) -> KernelState:
    """Return the state of one chain, with the parameters among `sites` recorded in its monitor."""
    if state.monitor is None:
        return state
    draws = {}
    for name, rows in state.monitor.draws.items():
        # A row is overwritten until the draw that it is for has come.
        row = (state.i - state.num_warmup > _SCHEDULES[len(rows)]).sum()
        draws[name] = rows.at[row].set(sites[name], mode="drop")
    return state._replace(monitor=state.monitor._replace(draws=draws))


def num_draws(state: KernelState) -> int:
    """Return how many iterations a chain, or a batch of them, has made since warm-up."""
    return int((np.asarray(state.i) - np.asarray(state.num_warmup)).max())


def check_mixing(model: StateSpace, state: KernelState, remedies: Remedies, is_last: bool = True) -> None:
    """Warn if the monitor shows that the chains in `state` have not mixed, or that a path is frozen."""
    count = num_draws(state)
    if state.monitor is not None and count > 0:
        # Parallel chains leave their state on a mesh, which the model's own arrays do not share.
        sites, monitor = jax.device_get((state.z, state.monitor))
        draws, frozen = evidence(model, count, sites, monitor, state.i.ndim > 0)
        judge(count, draws, frozen, model.program.names("step"), remedies, is_last)


def check_stalls(num_stalled: Array, thinning: int, remedies: Remedies) -> None:
    """Warn of chains that stayed put for long, given that field of their draws, (chain, draw)."""
    longest = np.asarray(num_stalled).max(1)
    num_iterations = num_stalled.shape[1] * thinning
    limit = np.clip(num_iterations // _STALLS_PER_RUN, _LEAST_STALL, STUCK_AFTER)
    stuck = np.flatnonzero(longest >= limit).tolist()
    if stuck:
        warn(f"Chains {stuck} were stuck, for up to {longest.max()} iterations. {remedies.parameters}")


def evidence(
    model: StateSpace, count: Array | int, sites: Sites, monitor: Monitor, is_batch: bool
) -> tuple[Sites, Sites]:
    """Return the kept draws and the masks of frozen elements, each with a first axis of chains."""
    if not is_batch:
        sites, monitor = rows_of((sites, monitor), None)
    if not monitor.num_changes:
        return monitor.draws, {}
    return monitor.draws, _frozen_in_each(model, count, sites, monitor.num_changes)


@compiled(is_brief=True)
def _frozen_in_each(model: StateSpace, count: Array, sites: Sites, num_changes: Sites) -> Sites:
    return jax.vmap(functools.partial(_frozen, model, count))(sites, num_changes)


def _frozen(model: StateSpace, count: Array, sites: Sites, num_changes: Sites) -> Sites:
    """Mask the elements of one chain's path that have hardly changed, although they are uncertain."""
    fixed = model.given_parameters(sites)
    dynamics = Dynamics(fixed)
    program = model.program
    least_changes = jnp.minimum(count / _DRAWS_PER_CHANGE, _ENOUGH_CHANGES)
    still = {name: number < least_changes for name, number in num_changes.items()}
    discrete = {name: mask for name, mask in still.items() if program[name].is_discrete}
    continuous = {name: mask for name, mask in still.items() if name not in discrete}
    if not all(program[name].has_density for name in fixed.random_sites):
        return continuous
    path = dynamics.latent_part(sites)
    frozen = _without_constants(dynamics, path, continuous)
    if discrete:
        is_uncertain = _are_uncertain(dynamics, path, discrete)
        frozen |= {name: mask & is_uncertain for name, mask in discrete.items()}
    return frozen


def _without_constants(dynamics: Dynamics, path: Sites, still: Sites) -> Sites:
    """Clear the masks `still` of continuous sites wherever the model itself may hold an element constant."""
    model = dynamics.model
    graph = model.program.graph

    # A state without noise has no density, and may be a constant.
    def has_noise(time: Array, state: State, row: Sites) -> Array:
        return dynamics.log_transition(time, state, {name: row[name] for name in model.coordinates}) < jnp.inf

    recorded = dynamics.replay(path, "value", model.structure.centring.states).sites
    step_has_noise = dynamics.map_steps(has_noise, recorded | path)[0]
    start_has_noise = dynamics.log_density("before", dynamics.before(dynamics.start(path))) < jnp.inf
    masks = {}
    for name, mask in still.items():
        is_noisy = start_has_noise if name in model.drawn else step_has_noise
        # Transposing puts time on the last axis, along which `is_noisy` broadcasts.
        masks[name] = (mask.T & is_noisy).T
        # A matrix with a constraint, such as a Cholesky factor, has constant elements too.
        support = graph.type_of(("support", name)) if ("support", name) in graph else None
        support = getattr(support, "base_constraint", support)
        if getattr(support, "event_dim", 0) == 2:
            masks[name] = masks[name].all((-2, -1))
    return masks


def _are_uncertain(dynamics: Dynamics, path: Sites, still: Sites) -> Array:
    """Return whether several of the discrete elements `still` could well be one more or one less.

    A discrete state that is nearly certain rightly never changes, so its count alone says nothing.
    """
    is_still, _ = ravel_pytree(still)
    # The probes are spread evenly over the still elements. If those are few, some probes repeat.
    ranks = (2 * jnp.arange(_NUM_PROBES) + 1) * is_still.sum() // (2 * _NUM_PROBES)
    probes = jnp.searchsorted(is_still.cumsum(), ranks, side="right")
    _, unravel = ravel_pytree({name: np.zeros(mask.shape, np.int32) for name, mask in still.items()})

    def log_density(probe: Array, shift: Array) -> Array:
        shifts = unravel(jnp.where(jnp.arange(is_still.size) == probe, shift, 0).astype(jnp.int32))
        moved = {name: (path[name] + shifts[name]).astype(path[name].dtype) for name in still}
        # A Boolean site has only one other value, so one of its shifts changes nothing and must not count.
        is_unmoved, _ = ravel_pytree({name: moved[name] == path[name] for name in still})
        return jnp.where(is_unmoved.all() == (shift == 0), dynamics.log_joint(path | moved), -jnp.inf)

    def around(probe: Array) -> Array:
        return jax.vmap(log_density, (None, 0))(probe, jnp.arange(-1, 2))

    below, here, above = lax.map(around, probes).T
    is_distinct = jnp.diff(probes, prepend=-1) > 0
    has_rival = jnp.fmax(below, above) > here - jnp.log(_RIVAL_ODDS)
    num_uncertain = (is_distinct & has_rival).sum()
    return (num_uncertain >= _LEAST_UNCERTAIN) & (_PROBES_PER_UNCERTAIN * num_uncertain >= is_distinct.sum())


def judge(
    count: int, draws: Sites, frozen: Sites, timed: tuple[str, ...], remedies: Remedies, is_last: bool = False
) -> None:
    """Warn of what `evidence` shows after `count` draws. The sites `timed` have an axis of time."""
    places = ""
    if count >= _LEAST_FOR_PATHS:
        masks = {name: np.asarray(mask) for name, mask in frozen.items()}
        places = "; ".join(_place(name, mask, name in timed) for name, mask in masks.items() if mask.any())
    limits = _FINAL_LIMITS if is_last else _EARLY_LIMITS
    sizes = _small_ess(count, draws, np.interp(count, list(limits), list(limits.values())))
    least = min(sizes.values(), default=1)
    worth = f"its first {count} draws of {quoted(sizes)} are worth only about {least:.0f} independent ones"
    if count < _SHORT:
        findings = []
        if sizes:
            findings.append(worth)
        if places:
            findings.append(f"{count} draws never renewed {places}")
        if findings:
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
    """Name a site, and the steps and elements at which its mask (chain, T, ...) is set."""
    if not is_timed:
        return f"the initial state {name!r}"
    elements = mask.any(0).reshape(mask.shape[1], -1)
    steps = np.flatnonzero(elements.any(1))
    columns = np.flatnonzero(elements.any(0))
    when = f"step {steps[0]}" if len(steps) == 1 else f"{len(steps)} steps from {steps[0]} to {steps[-1]}"
    if len(columns) == elements.shape[1]:
        return f"{name!r} at {when}"
    shown = [str(column) for column in columns[:_NUM_SHOWN]]
    if len(columns) > _NUM_SHOWN:
        shown.append("...")
    return f"{name!r} at {when} (elements {', '.join(shown)})"


def _evenly_spaced(count: int, kept: np.ndarray) -> np.ndarray:
    """Return a mask of the `kept` draws by which the first `count` are judged."""
    gaps = np.diff(kept, prepend=0)
    stride = gaps[min(int(np.searchsorted(kept, count)), len(kept) - 1)]
    return (kept % stride == 0) & (kept <= count)


def _small_ess(count: int, draws: Mapping[str, Array], limit: float) -> dict[str, float]:
    """Return the least ESS of each parameter for which it is below `limit`, in the first `count` draws."""
    sizes = {}
    for name, kept in draws.items():
        rows = _evenly_spaced(count, _SCHEDULES[kept.shape[1]])
        num_rows = rows.sum()
        if num_rows < _LEAST_FOR_ESS:
            break
        least = _least_ess(np.asarray(kept)[:, rows].reshape(len(kept), num_rows, -1))
        if least < min(limit, _MAX_LIMIT_SHARE * num_rows):
            sizes[name] = least
    return sizes


def _least_ess(values: np.ndarray) -> float:
    """Return the least ESS, but at least 1, of any chain and element of draws (chain, n, element).

    It is n (1 - rho) / (1 + rho), as for an autoregression of order 1, where rho is the autocorrelation of
    the ranks. The usual estimate also sees a slow drift under fast noise, but is so noisy that it counts only
    with a margin.
    """
    ranks = rankdata(values, axis=1)
    variance = ranks.var(1)
    jump = np.square(np.diff(ranks, axis=1)).mean(1) / 2  # variance * (1 - rho)
    ess = values.shape[1] * jump / np.maximum(2 * variance - jump, 1e-9)
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = effective_sample_size(ranks.swapaxes(0, 1)[None])
    ess = np.where(usual > 0, np.minimum(ess, _DOUBT * usual), ess)
    # Where a site moves, an element that does not is fixed by its constraint. A discrete one may be certain.
    is_fixed = (variance == 0) & ((variance > 0).any(1, keepdims=True) | (values.dtype.kind != "f"))
    return max(float(np.where(is_fixed, np.inf, ess).min(initial=np.inf)), 1.0)
