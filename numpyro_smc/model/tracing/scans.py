"""Checks what a scan takes and returns, and unrolls a scan that lies within the step of another.

Such sub-steps give a site "x" one member for each, named "x[0]", "x[1]" and so on. Algorithms treat these as
ordinary sites of the step, and the user sees them stacked, as NumPyro's own `scan` stacks them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from numpyro_smc._private import scan_reply
from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.data import scan_inputs
from numpyro_smc.model.tracing.graph import Marks
from numpyro_smc.model.tracing.intercepting import Intercept, own_handlers
from numpyro_smc.model.tracing.program import SiteList
from numpyro_smc.model.tracing.sites import Message, SiteRecorder
from numpyro_smc.model.tracing.surroundings import apply_given_values, check_stacked_sites_unchanged

_MAX_SUB_STEPS = 100  # in one step. Each is compiled, and adds to the state that a filter fits.
# What is asked of a site under the name that the user gave it.
_STACKED_ROLES = ("value", "data", "missing", "log_weight", "replica", "replica_valid")


class Iteration(NamedTuple):
    """Where a step lies in its scan."""

    substitute_stack: Sequence[tuple[str, Any]]  # NumPyro's list of the values that are given around it
    time: Any  # the step's index, which is traced in the outermost scan
    length: int


def run_step(recorder: SiteRecorder, within: Sequence[Iteration], step: Callable[[], Any]) -> Any:
    """Call a step that lies `within` these scans, the outermost first, and record its sites."""

    def on_site(msg: Message) -> Any:
        index = tuple(one.time for one in within)
        for depth in reversed(range(len(within))):
            stack, time, length = within[depth]
            apply_given_values(msg, stack, time, length, index[depth + 1 :])
        if len(within) == 1 or msg["type"] == "param":
            return recorder.record(msg, "step")
        name = f"{msg['name']}{list(index[1:])}"
        value = recorder.record(msg | {"name": name}, "step")
        if not jax.tree_util.all_leaves([value]):
            raise ModelError(f"Site {msg['name']!r} of a sub-step is no array. Record each array on its own.")
        recorder.sites[name] = recorder.sites[name]._replace(member_of=msg["name"], sub_step=index[1:])
        return value

    with Intercept(on_site, lambda msg: _unroll(recorder, within, msg)):
        return step()


def _unroll(recorder: SiteRecorder, within: Sequence[Iteration], msg: Message) -> Any:
    """Record every iteration of an inner scan, and return what NumPyro expects of the whole loop."""
    step, init, inputs, length, reverse = msg["args"]
    inputs = scan_inputs(inputs)
    length = number_of_steps(inputs, length)
    count = math.prod([length, *(one.length for one in within[1:])])
    names = carry_names(init)
    tree: PyTreeDef = jax.tree.structure(init)
    carry = list(map(jnp.asarray, jax.tree.leaves(init)))
    num_earlier = len(recorder.sites)
    outputs = {}
    for time in range(length)[:: -1 if reverse else 1]:
        row = jax.tree.map(lambda leaf, time=time: leaf[time], inputs)
        here = Iteration(msg["kwargs"]["substitute_stack"], time, length)
        returned = run_step(recorder, [*within, here], functools.partial(step, tree.unflatten(carry), row))
        following, outputs[time] = check_step_result(returned, tree, carry, names)
        carry = list(map(jnp.asarray, following))
        if len(recorder.sites) == num_earlier:
            return scan_reply(length, *lax.scan(step, init, inputs, length, reverse))
        if count > _MAX_SUB_STEPS:
            raise ModelError(
                f"A step has {count} sub-steps with sites, and at most {_MAX_SUB_STEPS} are allowed. Let one "
                "scan run over all sub-steps, with a row of NaN for each that has no data."
            )
    added = list(recorder.sites)[num_earlier:]
    messages = [recorder.messages[name] | {"name": recorder.sites[name].member_of or name} for name in added]
    check_stacked_sites_unchanged(own_handlers(), messages, length)
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *(outputs[time] for time in range(length)))
    return scan_reply(length, tree.unflatten(carry), stacked)


def mark_stacks(marks: Marks, sites: SiteList) -> None:
    """Label the stacked values of these sites' members, which tell their shapes and where they come from."""
    for stack in sites.stacks:
        if stack.name in sites.names():
            raise ModelError(f"The site name {stack.name!r} is used twice. Give each site a name of its own.")
        for role in _STACKED_ROLES:
            if all((role, name) in marks.leaves for name in stack.members):
                members = jnp.stack([marks.leaves[role, name][0] for name in stack.members])
                marks((role, stack.name), members.reshape(*stack.shape, *members.shape[1:]), in_place=True)


def carry_names(carry: Any) -> tuple[str, ...]:
    """A name for each leaf of a carry, for messages."""
    return tuple(f"carry{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(carry))


def number_of_steps(inputs: Any, length: int | None) -> int:
    """The length of a scan, on which its inputs and its `length` must agree."""
    lengths: set[Any] = {leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(inputs)}
    if length is not None:
        lengths.add(int(length))
    if len(lengths) != 1 or None in lengths:
        raise ModelError(
            f"The scan's inputs and `length` must agree on one number of steps, not {lengths or 'none'}. "
            "Pass the data with time as the first axis of every array."
        )
    if lengths == {0}:
        raise ModelError("The scan has no steps, because the data is empty. Pass at least one row.")
    return lengths.pop()


def check_step_result(
    returned: Any, tree: PyTreeDef, carry: list[Array], names: Sequence[str]
) -> tuple[list[Any], Any]:
    """The leaves of the new carry, which must be like the old, and the step's output."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError("The step must return a pair: `return carry, output`.")
    new_carry, output = returned
    following, new_tree = jax.tree.flatten(new_carry)
    if new_tree != tree:
        raise ModelError(f"The scan starts with a carry like {tree}, but the step returns {new_tree}.")
    for name, old, new in zip(names, carry, following, strict=True):
        if old.shape != jnp.shape(new):
            raise ModelError(
                f"`{name}` starts with shape {old.shape}, but the step returns shape {jnp.shape(new)}. "
                "Give the initial carry the shape of the state."
            )
    return following, output
