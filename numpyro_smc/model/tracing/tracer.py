"""Runs a model once, with its scan opened up into a single step, and records the graph."""

import functools
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers, is_scan, scan_reply
from numpyro_smc.errors import ModelError
from numpyro_smc.model.distributions.supports import bounded_sides
from numpyro_smc.model.tracing.arguments import with_usable_arguments
from numpyro_smc.model.tracing.data import scan_inputs
from numpyro_smc.model.tracing.graph import Marks, graph_of
from numpyro_smc.model.tracing.program import SCAN, Describer, Program, Scan, Stage
from numpyro_smc.model.tracing.refining import refined
from numpyro_smc.model.tracing.sites import Message, SiteRecorder, supported_log_prob
from numpyro_smc.model.tracing.surroundings import (
    Isolating,
    apply_given_values,
    check_stacked_sites_unchanged,
)


class _Intercept(Isolating):
    """Hides every message from outer handlers, and asks `on_site` and `on_scan` for the values."""

    def __init__(self, on_site: Callable[[Message], Any], on_scan: Callable[[Message], Any] | None = None):
        super().__init__()
        self.on_site = on_site
        self.on_scan = on_scan
        self.trace_state = get_opaque_trace_state()

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        kind = msg["type"]
        if (
            kind in ("sample", "deterministic", "control_flow")
            and get_opaque_trace_state() != self.trace_state
        ):
            raise ModelError(
                f"{'A scan' if kind == 'control_flow' else 'Site ' + repr(msg['name'])} is inside a JAX "
                f"transformation such as jax.lax.scan, which hides it from NumPyro. Loop over time with "
                f"{SCAN}; in place of vmap use numpyro.plate, and in place of cond use jnp.where."
            )
        if kind in ("sample", "param", "deterministic"):
            msg["value"] = self.on_site(msg)
        elif is_scan(msg):
            if self.on_scan is None:
                raise ModelError(
                    "The step contains another scan. Write sub-steps as a Python loop with a site name "
                    "for each, or use jax.lax.scan for a loop that has no sites."
                )
            msg["value"] = self.on_scan(msg)
        elif kind == "control_flow":
            raise ModelError(
                "NumPyro's `cond` is not supported. Choose the distribution's arguments with jnp.where, "
                "or switch an observation off with handlers.mask."
            )
        elif kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"Plate {msg['name']!r} is subsampled, which would bias the likelihood. Remove its "
                "`subsample_size`."
            )
        elif kind == "prng_key" and msg["kwargs"]["rng_key"] is None:
            raise ModelError(
                "The model asks for a raw key, through numpyro.prng_key or a site under `block`. A filter "
                "must see all randomness: draw it with numpyro.sample, and do not hide the site."
            )


class Extras(NamedTuple):
    """What is traced along with a model. `read_model` describes each."""

    proposal: Callable[..., Any] | None
    look_ahead: Callable[..., Any] | None
    around: Sequence[Messenger]
    describers: Sequence[Describer]


class _Tracer:
    def __init__(self, recorder: SiteRecorder, extras: Extras):
        self.recorder = recorder
        self.mark = recorder.mark
        self.extras = extras
        self.stage: Stage = "before"
        self.scan_facts: dict[str, Any] = {}

    def on_site(self, msg: Message) -> Any:
        value = self.recorder.record(msg, self.stage)
        if (tracking := self.recorder.tracking) is not None and self.stage == "before":
            self.stage = "after"
            self.scan_facts = {"num_steps": tracking.num_rows, "tracking": tracking}
        return value

    def open_scan(self, msg: Message) -> Any:
        step, init, inputs, length, reverse = msg["args"]
        if "tracking" in self.scan_facts:
            raise ModelError(
                "The model has a scan beside multi_target. Use jax.lax.scan for a loop that has no sites."
            )
        scans = self.scan_facts.get("scans", ())
        offset, first_output = (scans[-1].leaves.stop, scans[-1].outputs.stop) if scans else (0, 0)
        if reverse:
            raise ModelError("The scan has reverse=True. Reverse its inputs instead, and scan forwards.")
        inputs = scan_inputs(inputs)
        length = _number_of_steps(inputs, length)
        time = self.mark(("time", len(scans)), jnp.int32(0))
        row = jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, time, keepdims=False, allow_negative_indices=False),
            inputs,
        )

        def on_site(site: Message) -> Any:
            apply_given_values(site, msg["kwargs"]["substitute_stack"], time, length)
            return self.recorder.record(site, "step")

        earlier = {name: self.recorder.messages[name]["value"] for name in self.recorder.sites}
        paths = jax.tree.leaves_with_path(init)
        tree: Any = jax.tree.structure(init)
        names = tuple(f"carry{jax.tree_util.keystr(path)}" for path, _ in paths)
        start = [jnp.asarray(leaf) for _, leaf in paths]
        # As in lax.scan, the step's own types win: a float state may start as the literal 0.
        for _ in range(len(start) + 1):
            self.recorder.sites = {name: self.recorder.sites[name] for name in earlier}
            carry = [
                self.mark(("carry", i), self.mark(("init", i), leaf)) for i, leaf in enumerate(start, offset)
            ]
            with _Intercept(on_site):
                returned = step(tree.unflatten(carry), row)
            following, output = _check_step_result(returned, tree, carry, names)
            types = [jnp.result_type(old, new) for old, new in zip(carry, following, strict=True)]
            if types == [leaf.dtype for leaf in carry]:
                break
            start = [leaf.astype(dtype) for leaf, dtype in zip(start, types, strict=True)]

        inner = itertools.takewhile(
            lambda handler: not isinstance(handler, _Intercept), active_handlers()[::-1]
        )
        in_step = [site for name, site in self.recorder.messages.items() if name not in earlier]
        check_stacked_sites_unchanged([*inner, *self.extras.around], in_step, length)
        changed = tuple(i for i in range(len(carry)) if following[i] is not carry[i])
        final = list(start)
        for i in changed:
            new = self.mark(("next", offset + i), jnp.asarray(following[i], types[i]))
            final[i] = self.mark(("final", offset + i), new)
        outputs = jax.tree.leaves(output)
        output_tree: Any = jax.tree.structure(output)
        stacked = [
            self.mark(
                ("stacked", i), jnp.broadcast_to(self.mark(("output", i), leaf), (length, *jnp.shape(leaf)))
            )
            for i, leaf in enumerate(outputs, first_output)
        ]
        spans = range(offset, offset + len(carry)), range(first_output, first_output + len(outputs))
        sites = tuple(self.recorder.sites)[len(earlier) :]
        scans += (Scan(length, len(earlier), sites, *spans, tree, output_tree),)
        self.scan_facts = {
            "num_steps": length,
            "scans": scans,
            "carry_tree": tree,
            "output_tree": jax.tree.structure([0] * spans[1].stop) if len(scans) > 1 else output_tree,
            "carry_names": self.scan_facts.get("carry_names", ()) + names,
            "changed": self.scan_facts.get("changed", ()) + tuple(offset + i for i in changed),
            "proposed": self.record_proposal(tree.unflatten(carry), row, earlier),
        }
        if self.extras.look_ahead is not None:
            with _Intercept(_refuse_site):
                self.mark(("look_ahead", 0), self.extras.look_ahead(tree.unflatten(carry), row, earlier))
        self.stage = "after"
        return scan_reply(length, tree.unflatten(final), output_tree.unflatten(stacked))

    def record_proposal(self, carry: Any, row: Any, values: dict[str, Any]) -> tuple[str, ...]:
        proposed: list[str] = []

        def on_site(msg: Message) -> Any:
            if msg["type"] != "sample":
                return values.get(msg["name"], msg["value"]) if msg["type"] == "param" else msg["value"]
            name = msg["name"]
            fn = msg["fn"]
            site = self.recorder.sites.get(name)
            if site is None or (site.stage, site.kind) != ("step", "latent") or name in proposed:
                raise ModelError(
                    f"The proposal samples {name!r}, which is not a latent site of the step, or is sampled "
                    "twice. Use the step's own names, once each."
                )
            if not site.has_density:
                raise ModelError(
                    f"The proposal samples {name!r}, which has no `log_prob` to weigh the draws by. Give it "
                    "one, or leave the site out of the proposal."
                )
            draw = self.recorder.draw("proposal_seed", name, fn, msg["kwargs"]["sample_shape"])
            target = self.recorder.messages[name]
            _check_proposal(msg, draw, target)
            value = self.mark(("proposed", name), draw.astype(target["value"].dtype))
            self.mark(("log_proposal", name), supported_log_prob(fn, value))
            if getattr(fn.support, "base_constraint", fn.support) is not constraints.real:
                self.mark(("proposal_is_bounded", name), True)
            proposed.append(name)
            return value

        if self.extras.proposal is not None:
            with _Intercept(on_site):
                self.extras.proposal(carry, row, values)
        return tuple(proposed)


def _refuse_site(msg: Message) -> Any:
    raise ModelError(f"look_ahead has the site {msg['name']!r}. It must just return a log-density.")


def _number_of_steps(inputs: Any, length: int | None) -> int:
    lengths: set[Any] = {leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(inputs)}
    lengths |= set() if length is None else {int(length)}
    if len(lengths) != 1 or None in lengths:
        raise ModelError(
            f"The scan's inputs and `length` must agree on one number of steps, not {lengths or 'none'}. "
            "Pass the data with time as the first axis of every array."
        )
    if lengths == {0}:
        raise ModelError("The scan has no steps, because the data is empty. Pass at least one row.")
    return lengths.pop()


def _check_step_result(returned: Any, tree: Any, carry: list[Array], names: Sequence[str]) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError("The step must return a pair: `return carry, output`.")
    following, new_tree = jax.tree.flatten(returned[0])
    if new_tree != tree:
        raise ModelError(f"The scan starts with a carry like {tree}, but the step returns {new_tree}.")
    for name, old, new in zip(names, carry, following, strict=True):
        if old.shape != jnp.shape(new):
            raise ModelError(
                f"`{name}` starts with shape {old.shape}, but the step returns shape {jnp.shape(new)}. "
                "Give the initial carry the shape of the state."
            )
    return following, returned[1]


def _check_proposal(msg: Message, draw: Array, target: Message) -> None:
    support = msg["fn"].support
    wanted = target["fn"].support
    if msg["value"] is not None:
        problem = "has a fixed or observed value. Leave out `obs=`"
    elif draw.shape != target["value"].shape:
        problem = f"has shape {draw.shape}. Give it the model's shape, {target['value'].shape}"
    elif support.is_discrete != wanted.is_discrete:
        problem = "is discrete where the model is continuous, or the reverse. Use the model's kind"
    elif not support.is_discrete and not bounded_sides(support) <= bounded_sides(wanted):
        problem = "cannot reach every value that the model allows. Give it the model's support"
    else:
        return
    raise ModelError(f"The proposal for site {msg['name']!r} {problem}.")


def trace_model(
    call: functools.partial,
    extras: Extras,
    complete: Collection[str] = (),
    imputed: Collection[str] = (),
) -> tuple[Program, list[Any]]:
    """Trace `call()` into a program and its constants. A model without a scan has no steps.

    :param complete: observed sites in which NaN does not mean missing.
    :param imputed: observed sites whose gaps are drawn.
    """
    return with_usable_arguments(lambda usable: _trace(extras, complete, imputed, lambda _: usable()), call)


def trace_derived(
    model: Callable[..., Any], types: Sequence[Any], like: Program
) -> tuple[Program, list[Any]]:
    """Trace `model(recorder, *arguments)`, which was made from the program `like`.

    The arguments have these types, and become the graph's first constants.
    """
    extras = Extras(None, None, (), like.describers)
    return _trace(extras, like.complete, like.names(None, "imputed"), model, types)


def _trace(
    extras: Extras,
    complete: Collection[str],
    imputed: Collection[str],
    model: Callable[..., Any],
    types: Sequence[Any] = (),
) -> tuple[Program, list[Any]]:
    facts: dict[str, Any] = {"complete": frozenset(complete), "describers": tuple(extras.describers)}

    def run(*arguments: Any) -> list[list[Array]]:
        marks = Marks()
        tracer = _Tracer(SiteRecorder(marks, complete, imputed, extras.describers), extras)
        # No reference cycle may keep this trace alive. While it lives, JAX reuses its float32 copy of
        # a NumPy array, even after the user has changed that array.
        with _Intercept(tracer.on_site, tracer.open_scan):
            model(tracer.recorder, *arguments)
        facts.update(tracer.scan_facts, sites=tuple(tracer.recorder.sites.values()), trees=marks.trees)
        return list(marks.leaves.values())

    graph, constants = graph_of(jax.make_jaxpr(run)(*types), facts.pop("trees"))
    program = Program(graph=refined(graph, constants), **facts)
    return _first_seen(program, facts["describers"]), constants


@functools.lru_cache(maxsize=128)
def _first_seen(program: Program, describers: tuple[Describer, ...]) -> Program:
    """The first program that equalled this one. Caches of analyses and of compiled code know it at once.

    Equality ignores the describers, but a program that is derived from this one is traced with them.
    """
    return program
