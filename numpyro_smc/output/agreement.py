"""Checks that the arguments of a prediction begin with the fitted rows, and that those keep their meaning.

Throughout, `old` is the model as it was fitted, and `new` is the model that the prediction's arguments give.
Their data is compared in one way for all models. Their distributions are compared by `changed_in_steps` if
the model is one scan, and by `changed_as_written` if it had to be put in time order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.compiling import compiled
from numpyro_smc.filters.origin import Arguments
from numpyro_smc.model.dynamics import Dynamics, Sites, as_written, observations, own_observations
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import as_arrays
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import SCORED, observed_sites

# The relative error that is put down to rounding, because two readings may add numbers in different orders.
_ROUNDING = 1e-4


def first_part(array: Any, shape: tuple[int, ...]) -> Any:
    """Return the leading block of this shape. Its shape differs if `array` is too short or has other axes."""
    if not shape or np.ndim(array) != len(shape):
        return array
    return array[tuple(slice(size) for size in shape)]


def _begins_with(new: Any, old: Any) -> bool:
    """Tell whether the leading block of `new` equals `old`, with NaN equal to NaN."""
    old = np.asarray(old)
    start = first_part(np.asarray(new), old.shape)
    if start.shape != old.shape:
        return False
    are_both_nan = (start != start) & (old != old)  # `np.isnan` would refuse strings
    return bool(np.all((start == old) | are_both_nan))


def extends_arguments(new: Arguments, old: Arguments) -> bool:
    """Tell whether each of the arguments `new` begins with its counterpart in `old`."""
    new_leaves = jax.tree.leaves(as_arrays(new))
    old_leaves = jax.tree.leaves(as_arrays(old))
    return len(new_leaves) == len(old_leaves) and all(map(_begins_with, new_leaves, old_leaves))


def other_data(new: StateSpace, old: StateSpace) -> list[str]:
    """Return the observed sites whose data does not begin with what was fitted."""
    fitted, _ = jax.device_get(own_observations(old))
    data, _ = jax.device_get(own_observations(new))
    return [name for name in fitted if not (name in data and _begins_with(data[name], fitted[name]))]


def is_pinned_by_data(model: StateSpace) -> bool:
    """Tell whether equal data means that a prediction is for the same series, with the same past.

    That is not so if a factor stands for data, or if the last row is a future one, whose inputs may change.
    """
    gaps = jax.device_get(observations(model)[1])
    program = model.program
    has_last_row = any(not gaps[name][-1].all() for name in gaps if program[name].stage == "step")
    return has_last_row and set(program.names(None, *SCORED)) <= set(gaps)


def without_last_rows(arguments: Arguments, num_steps: int, num_rows: int) -> Arguments:
    """Return the arguments of a model of `num_steps` steps, with the last `num_rows` cut off each series.

    An integer that equals the length of the series is taken to be that length, and is reduced too.
    """

    def length(leaf: Any) -> int:
        return len(leaf) if getattr(leaf, "ndim", 0) else 0

    # A series has more rows than there are steps if the first ones serve as lags.
    lengths = [length(leaf) for leaf in jax.tree.leaves(arguments)]
    whole = min((size for size in lengths if size >= num_steps), default=-1)

    def cut(leaf: Any) -> Any:
        if isinstance(leaf, int) and leaf == whole:
            return leaf - num_rows
        return leaf[: whole - num_rows] if length(leaf) == whole else leaf

    return jax.tree.map(cut, arguments)


def changed_in_steps(new: StateSpace, old: StateSpace, path: Sites) -> list[str]:
    """Return the sites of a scan whose densities along `path` differ in the fitted rows."""
    before = jax.device_get(_densities(old, path))
    now = jax.device_get(_densities(new, path))
    return [
        name
        for name in before | now
        if not (name in before and name in now and _agree(now[name], before[name], floor=1.0))
    ]


def changed_as_written(new: StateSpace, old: StateSpace, sites: Sites) -> list[str]:
    """Return the sites whose distributions differ in the fitted rows, given one draw in its own shapes.

    A site's density may be a sum over all its rows, so the arrays of its distribution are compared.
    """
    written = old.program.written
    shapes = {name: old.program.form.type_of(name).shape for name in sites if name in written.names()}
    # The fitted elements of a flattened panel need not be its first, unless all are alike.
    flattened = [name for name in shapes if _is_flattened(new, old, name)]
    sites = sites | {name: jnp.full_like(sites[name], sites[name][0]) for name in flattened}
    earlier = {name: first_part(sites[name], shape) for name, shape in shapes.items()}
    # The priors of the parameters and of the initial state have done their work.
    given = (*old.params, *old.drawn)
    names = tuple(name for name in written.names(None, "latent", *SCORED) if name not in given)
    lacking = [name for name in names if name not in new.program.written.names()]
    if lacking:
        return lacking
    before = jax.device_get(_laws(old, earlier, names))
    now = jax.device_get(_laws(new, sites, names))
    return [
        name
        for name in names
        if len(now[name]) != len(before[name]) or not all(map(_agree, now[name], before[name]))
    ]


def _is_flattened(new: StateSpace, old: StateSpace, name: str) -> bool:
    """Tell whether a site is a vector that has grown by more elements than any axis of the data has."""

    def growth(site: str) -> list[int]:
        now = new.program.form.type_of(site).shape
        then = old.program.form.type_of(site).shape
        return [size - earlier for size, earlier in zip(now, then, strict=False)]

    observed = set(observed_sites(old.program.written)) & set(new.program.written.names())
    new_rows = max((rows for site in observed for rows in growth(site)), default=0)
    return len(growth(name)) == 1 and growth(name)[0] > new_rows


def _agree(new: Any, old: Any, floor: float | None = None) -> bool:
    """Tell whether `new` begins with `old`, in that |new - old| <= _ROUNDING (|old| + floor) throughout."""
    old = np.asarray(old, float)
    start = first_part(np.asarray(new, float), old.shape)
    if floor is None:
        # The spread is the floor, because an element near zero may be a difference of large ones.
        finite = old[np.isfinite(old)]
        floor = finite.std() if finite.size else 0.0
    if start.shape != old.shape:
        return False
    return np.allclose(start, old, rtol=_ROUNDING, atol=_ROUNDING * floor, equal_nan=True)


@jax.jit(static_argnames="names")
def _laws(model: StateSpace, sites: Sites, names: tuple[str, ...]) -> dict[str, list[Any]]:
    """Return the arrays of each site's distribution, or its densities by row where those are not known."""
    written = model.program.written
    wanted: list[Label] = []
    for name in names:
        if ("parts", name) in written.graph and not written[name].is_factor:
            wanted.append(("parts", name))
        elif written[name].kind in SCORED:
            wanted.append(("log_weight", name))
    laws: dict[str, list[Any]] = {name: [] for name in names}
    for (role, name), value in as_written(model, sites, wanted).items():
        laws[name] = [leaf for leaf in jax.tree.leaves(value) if role == "parts" or jnp.ndim(leaf)]
    return laws


@compiled(is_brief=True)
def _densities(model: StateSpace, path: Sites) -> Sites:
    """Return each site's log-density along a path, whose last row is repeated if it is short.

    That is (T,) for a site of the step, and (1,) for an observation outside the scan.
    """
    program = model.program
    fixed = model.given_parameters(path)
    rows = jnp.arange(program.num_steps)
    timed = [name for name in fixed.path_sites if name in path]
    initial = {name: path[name] for name in fixed.drawn}
    padded = {name: jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), path[name]) for name in timed}
    path = initial | padded
    terms = Dynamics(fixed).replay(path, "log_prob", program.names("step", "latent")).sites
    terms |= Dynamics(fixed).replay(path, "log_weight", program.names(None, *SCORED)).sites
    return {
        name: term.reshape(program.num_steps if program[name].stage == "step" else 1, -1).sum(1)
        for name, term in terms.items()
    }
