"""From a NumPyro function and its arguments to a `StateSpace`: correct, or refused."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.model.data import as_array, unmasked
from numpyro_smc.model.fingerprint import fingerprint
from numpyro_smc.model.gaps import check_gaps, choose_treatment
from numpyro_smc.model.program import SCORED, Describer, Program, labels, named
from numpyro_smc.model.rewrites import check_states_are_in_the_step, see
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.structure import initial_sites
from numpyro_smc.model.tracing import Extras, trace_model

_RECENT: OrderedDict[Hashable, StateSpace] = OrderedDict()
_NUM_RECENT = 8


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
    around: Sequence[Messenger] = (),
    describers: Sequence[Describer] = (),
) -> StateSpace:
    """Read `model(*args, **kwargs)`.

    :param known_complete: observed sites that have no gaps, for when their data is being traced.
    :param with_gaps: observed sites to treat as if they had gaps, whatever their data.
    :param outputs_are_read: whether the caller uses the scan's outputs, so that gaps must be drawn.
    :param around: handlers around the scan that are not part of `model`.
    :param describers: functions that label more of each site's distribution, such as its moments.
    """
    params = dict(params or {})
    call = functools.partial(model, *args, **kwargs)  # which also unpacks a model that is a partial
    model, (args, kwargs) = call.func, unmasked((call.args, call.keywords))
    extras = (proposal, look_ahead, tuple(around), tuple(describers))
    options = (extras, known_complete, with_gaps, outputs_are_read)
    found = _read_or_recall(functools.partial(model, *args, **kwargs), *options)
    _check_names(found.program, params)
    if paths := {name: params.pop(name) for name in found.program.names("step") if name in params}:
        fixed = handlers.substitute(model, data=paths)
        found = _read_or_recall(functools.partial(fixed, *args, **kwargs), *options)
    values = {name: conformed(found, name, value, "params") for name, value in params.items()}
    found = StateSpace(found.constants, values, found.program, initial_sites(found.program, initial_state))
    check_states_are_in_the_step(found)
    return found


def _read_or_recall(*request: Any) -> StateSpace:
    key = fingerprint(request)
    found = _RECENT.pop(key, None) or _read(*request)
    if key is not None and is_concrete(found):
        _RECENT[key] = found
        while len(_RECENT) > _NUM_RECENT:
            _RECENT.popitem(last=False)
    return found


def _read(
    model: functools.partial,
    extras: tuple[Any, ...],
    known_complete: frozenset[str],
    with_gaps: frozenset[str],
    outputs_are_read: bool,
) -> StateSpace:
    program, constants = trace_model(model, Extras(*extras))
    _check_program(program)
    treatment = choose_treatment(program, constants, known_complete, with_gaps, outputs_are_read)
    if any(treatment):
        program, constants = trace_model(model, Extras(*extras), *treatment)
    with eval_context():
        constants = [value if isinstance(value, jax.Array) else jax.device_put(value) for value in constants]
    found = StateSpace(tuple(constants), {}, _interned(program), ())
    check_gaps(found)
    return found


@functools.lru_cache(maxsize=128)
def _interned(program: Program) -> Program:
    """The first program seen that equals this one, which later comparisons recognise at once."""
    return program


def _check_program(program: Program) -> None:
    if not program.names(None, *SCORED, "measurements"):
        raise ModelError(
            "The model has no observations. Pass the data to an `obs=` in the step, or use "
            "handlers.condition. To simulate from the model, use numpyro.infer.Predictive."
        )
    associations = program.graph.nodes(labels("value", program.names(None, "labels")))
    for label in program.densities("after"):
        if associations & program.graph.upstream(program.graph.nodes([label]), set()):
            raise ModelError(
                f"The density of site {label[1]!r} depends on the associations, which RBMCDA cannot follow. "
                "Record it with numpyro.deterministic, and reweight the draws afterwards."
            )
        if named("stacked", program.sources([label])):
            raise ModelError(
                f"Site {label[1]!r} comes after the scan and depends on its stacked outputs, so it cannot "
                "weigh particles as they go. Move it into the step, and pass its data through the scan's "
                f"inputs: numpyro.sample({label[1]!r}, ..., obs=y_t). {see('Observations after the scan')}"
            )


def _check_names(program: Program, params: Mapping[str, Any]) -> None:
    allowed = program.names(None, "latent", "fixed")
    for name in (name for name in params if name not in allowed):
        what = "not in the model"
        if name in program.names():
            what = {"deterministic": "deterministic", "labels": "no parameter"}.get(
                program[name].kind, "observed"
            )
        raise ModelError(
            f"params names {name!r}, which is {what}. It can fix: {quoted(allowed) or 'nothing'}."
        )


def conformed(model: StateSpace, name: str, value: Any, option: str) -> Any:
    """A user's value for a site, in the site's shape and dtype. `option` says where it came from."""
    if not isinstance(model.program.graph.type_of(("value", name)), jax.ShapeDtypeStruct):
        return value
    wanted = model.type_of(name)
    xp = np if is_concrete(value) else jnp
    value = xp.asarray(as_array(value) if xp is np else value)
    is_path = model.program[name].stage == "step"
    if value.shape != wanted.shape and (value.ndim or is_path):
        raise ModelError(f"{option}[{name!r}] has shape {value.shape}, but the site needs {wanted.shape}.")
    if xp is np and np.isnan(value).any():
        raise ModelError(f"{option}[{name!r}] holds NaN. Give every element a value.")
    if not jnp.issubdtype(wanted.dtype, jnp.floating):
        is_whole = (
            (value == value.round()).all() if xp is np else not jnp.issubdtype(value.dtype, jnp.floating)
        )
        if not (is_whole or (xp is jnp and model.program[name].is_discrete)):
            raise ModelError(
                f"{option}[{name!r}] is fractional, but the site holds integers. If it is a numpyro.param, "
                "write its initial value as a float."
            )
    return xp.broadcast_to(value.astype(wanted.dtype), wanted.shape)
