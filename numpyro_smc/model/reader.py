"""Reads a NumPyro function and its arguments into a `StateSpace`, or refuses the model.

`read_model` is a sequence of passes, and runs them all on every call:

1. Trace the function into a `Program`, which holds its structure, and its constants, which are its numbers.
2. Fix the paths that `params` gives.
3. Decide what a gap in each observed site means.
4. Put the program in time order (`ordering/`). Later passes and all algorithms rely on it: they know only the
   steps of one scan, and what precedes and follows them.
5. Tell the initial state from the parameters, and give these their values.
6. Check that no index leaves its array, and that floats of this width can hold the model. That may take a
   second reading in 64 bits.

Passes 2 and 3 change what the function sees at a site, so they trace it again if they have anything to do.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.analysis.resolution import check_resolution
from numpyro_smc.model.analysis.rounding import check_rounding
from numpyro_smc.model.analysis.structure import initial_sites
from numpyro_smc.model.lookups import check_lookups
from numpyro_smc.model.missing.gaps import Treatment, check_gaps, choose_treatment
from numpyro_smc.model.ordering.derivation import in_time_order
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import as_array, new_view, unmasked
from numpyro_smc.model.tracing.program import SCORED, Describer, Program, labels
from numpyro_smc.model.tracing.sites import NORMALISER
from numpyro_smc.model.tracing.tracer import Extras, trace_model


def read_model(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    *,
    params: Mapping[str, Any] | None = None,
    initial_state: tuple[str, ...] | None = None,
    proposal: Callable[..., Any] | None = None,
    look_ahead: Callable[..., Any] | None = None,
    known_complete: frozenset[str] = frozenset(),
    with_gaps: frozenset[str] = frozenset(),
    outputs_are_read: bool = False,
    has_particles: bool = False,
    around: Sequence[Messenger] = (),
    describers: Sequence[Describer] = (),
) -> StateSpace:
    """Read `model(*args, **kwargs)` into a `StateSpace`. Raises `ModelError` if that cannot be done.

    :param params: values for sites, by name. A site in the step takes a whole path, (T, ...).
    :param initial_state: the sites before the scan that form the initial state. By default they are those
        that reach the step only through the carry.
    :param proposal: a user's proposal for the step, which is traced along with the model.
    :param look_ahead: an auxiliary filter's function of the carry, which is traced likewise.
    :param known_complete: observed sites that have no gaps, for when their data is being traced.
    :param with_gaps: observed sites to treat as if they had gaps, whatever their data.
    :param outputs_are_read: whether the caller uses the scan's outputs, so that gaps must be drawn.
    :param has_particles: whether the observations will weigh draws of the states.
    :param around: handlers around the scan that are not part of `model`.
    :param describers: functions that label more of each site's distribution, such as its moments.
    """
    params = dict(params or {})
    extras = Extras(proposal, look_ahead, around, describers)
    call = functools.partial(model, *args, **kwargs)  # which also unpacks a model that is a partial
    args, kwargs = unmasked((call.args, call.keywords))
    args = [new_view(value) for value in args]
    kwargs = {name: new_view(value) for name, value in kwargs.items()}
    call = functools.partial(call.func, *args, **kwargs)
    treat_gaps = functools.partial(
        choose_treatment,
        known_complete=known_complete,
        with_gaps=with_gaps,
        outputs_are_read=outputs_are_read,
    )
    read = functools.partial(_read, call, extras, params, initial_state, treat_gaps)
    found = read()
    # 6. Checks.
    check_lookups(found)
    check_resolution(found, has_particles=has_particles)
    check_rounding(found, read)
    return found


def _read(
    call: functools.partial,
    extras: Extras,
    params: Mapping[str, Any],
    initial_state: tuple[str, ...] | None,
    treat_gaps: Callable[[Program, Sequence[ArrayLike]], Treatment],
) -> StateSpace:
    """Run passes 1 to 5."""
    params = dict(params)
    # 1. Trace.
    program, constants = trace_model(call, extras)
    _check_associations(program)
    # 2. Given paths.
    written = program.written
    _check_sites(written, params)
    inside = [
        name for name in params if written[name].stage != "before" or name + NORMALISER in written.names()
    ]
    paths = {name: params.pop(name) for name in inside}
    if paths:
        call = functools.partial(handlers.substitute(call.func, data=paths), *call.args, **call.keywords)
        program, constants = trace_model(call, extras)
    # 3. Gaps.
    treatment = treat_gaps(program, constants)
    if treatment.complete or treatment.imputed:
        program, constants = trace_model(call, extras, treatment.complete, treatment.imputed)
    # 4. Time order.
    program, constants = in_time_order(program, constants, params, initial_state)
    found = StateSpace(_on_device(constants), {}, program, ())
    check_gaps(found)
    # 5. Parameters and initial state.
    params |= {name: paths[name] for name in program.names("before") if name in paths}
    values = {name: conformed(found, name, value, "params") for name, value in params.items()}
    return replace(found, params=values, initial=initial_sites(program, initial_state))


def _on_device(constants: Sequence[ArrayLike]) -> tuple[ArrayLike, ...]:
    """Move the constants that are arrays to the device, once and for all."""
    # Most are scalars, which a compiled function takes in far faster than `device_put` does.
    with eval_context():
        return tuple(jax.device_put(c) if isinstance(c, np.ndarray) and c.ndim else c for c in constants)


def _check_associations(program: Program) -> None:
    """Raise if a density after `multi_target` reads the labels that it returns."""
    associations = program.graph.nodes(labels("value", program.names(None, "labels")))
    if not associations:
        return
    for label in program.densities("after"):
        if associations & program.graph.upstream(program.graph.nodes([label]), set()):
            raise ModelError(
                f"The density of site {label[1]!r} depends on the associations, which RBMCDA cannot follow. "
                "Record it with numpyro.deterministic, and reweight the draws afterwards."
            )


def _check_sites(program: Program, params: Mapping[str, Any]) -> None:
    """Raise if the model observes nothing, or if `params` names a site that cannot be fixed."""
    if not program.names(None, *SCORED, "measurements"):
        raise ModelError(
            "The model has no observations. Pass the data to an `obs=` in the step, or use "
            "handlers.condition. smc.predict takes the data too, with rows of NaN for the future. To "
            "simulate from the prior, use numpyro.infer.Predictive."
        )
    allowed = program.names(None, "latent", "fixed")
    for name in params:
        if name in allowed:
            continue
        if name not in program.names():
            what = "not in the model"
        elif program[name].kind == "deterministic":
            what = "deterministic"
        elif program[name].kind == "labels":
            what = "no parameter"
        else:
            what = "observed"
        raise ModelError(
            f"params names {name!r}, which is {what}. It can fix: {quoted(allowed) or 'nothing'}."
        )


def conformed(model: StateSpace, name: str, value: Any, option: str) -> Any:
    """Check a user's value for a site, and cast it to the site's shape and dtype.

    A pytree passes unchanged. `option` names the argument that the value came from, for messages.
    """
    if not isinstance(model.program.graph.type_of(("value", name)), jax.ShapeDtypeStruct):
        return value
    wanted = model.type_of(name)
    is_known = is_concrete(value)
    xp = np if is_known else jnp
    value = xp.asarray(as_array(value) if is_known else value)
    is_path = model.program[name].stage == "step"
    if value.shape != wanted.shape and (value.ndim or is_path):
        raise ModelError(f"{option}[{name!r}] has shape {value.shape}, but the site needs {wanted.shape}.")
    if is_known and np.isnan(value).any():
        raise ModelError(f"{option}[{name!r}] holds NaN. Give every element a value.")
    if not jnp.issubdtype(wanted.dtype, jnp.floating):
        if is_known:
            is_whole = (value == value.round()).all()
        else:
            # Traced floats cannot be checked, and are trusted only for a site with a discrete distribution.
            is_whole = model.program[name].is_discrete or not jnp.issubdtype(value.dtype, jnp.floating)
        if not is_whole:
            raise ModelError(
                f"{option}[{name!r}] is fractional, but the site holds integers. If it is a numpyro.param, "
                "write its initial value as a float."
            )
    return xp.broadcast_to(value.astype(wanted.dtype), wanted.shape)
