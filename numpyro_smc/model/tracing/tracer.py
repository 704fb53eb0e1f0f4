"""Runs a model once, with its scan opened up into a single step, and records the graph.

A handler takes every message of the model. At a scan it calls the step once, on a labelled carry and the row
at a labelled time, and hands later code placeholders for the final carry and the stacked outputs. These are
labelled too, so algorithms can write the true values to them.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from numpyro_smc._private import scan_reply
from numpyro_smc.errors import ModelError
from numpyro_smc.model.distributions.supports import bounded_sides
from numpyro_smc.model.tracing.arguments import with_usable_arguments
from numpyro_smc.model.tracing.data import scan_inputs
from numpyro_smc.model.tracing.graph import Label, Marks, graph_of
from numpyro_smc.model.tracing.intercepting import Intercept, own_handlers
from numpyro_smc.model.tracing.program import Describer, Program, Scan, SiteList, Stage
from numpyro_smc.model.tracing.rewriting.refining import refined
from numpyro_smc.model.tracing.scans import (
    Iteration,
    carry_names,
    check_step_result,
    mark_stacks,
    number_of_steps,
    run_step,
)
from numpyro_smc.model.tracing.sites import Message, SiteRecorder, supported_log_prob
from numpyro_smc.model.tracing.surroundings import (
    check_stacked_sites_unchanged,
)
from numpyro_smc.model.tracing.tracking_site import check_scan_may_follow


class Extras(NamedTuple):
    """What is traced along with a model."""

    proposal: (
        Callable[..., Any] | None
    )  # a user's function of (carry, row, earlier sites) that samples states
    look_ahead: Callable[..., Any] | None  # a function of the same that returns a log-density
    around: Sequence[Messenger]  # handlers around the scan that are not part of the model
    describers: Sequence[Describer]  # functions that label more of each site's distribution


class _Tracer:
    """Follows the model from stage to stage, and collects the fields of its `Program`."""

    def __init__(self, recorder: SiteRecorder, extras: Extras):
        self.recorder = recorder
        self.mark = recorder.mark
        self.extras = extras
        self.stage: Stage = "before"
        self.fields: dict[str, Any] = {"scans": (), "carry_names": (), "changed": ()}

    def on_site(self, msg: Message) -> Any:
        """Record a site outside the scans, and return its value."""
        value = self.recorder.record(msg, self.stage)
        site = self.recorder.sites[msg["name"]]
        if site.kind == "measurements":
            self.stage = "after"
            self.fields.update(num_steps=self.recorder.tracking.num_rows, tracking=self.recorder.tracking)
        return value

    def open_scan(self, msg: Message) -> Any:
        """Record one step of a scan, and return what NumPyro expects of the whole loop."""
        step, init, inputs, length, reverse = msg["args"]
        check_scan_may_follow(self.recorder.tracking)
        if reverse:
            raise ModelError("The scan has reverse=True. Reverse its inputs instead, and scan forwards.")
        scans = self.fields["scans"]
        first_leaf = scans[-1].leaves.stop if scans else 0
        first_output = scans[-1].outputs.stop if scans else 0
        inputs = scan_inputs(inputs)
        length = number_of_steps(inputs, length)
        time = self.mark(("time", len(scans)), jnp.int32(0))
        row = jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, time, keepdims=False, allow_negative_indices=False),
            inputs,
        )

        within = [Iteration(msg["kwargs"]["substitute_stack"], time, length)]
        earlier = {name: self.recorder.messages[name]["value"] for name in self.recorder.sites}
        tree: PyTreeDef = jax.tree.structure(init)
        names = carry_names(init)
        start = [jnp.asarray(leaf) for leaf in jax.tree.leaves(init)]
        # As in lax.scan, the step's own dtypes win: a float state may start as the literal 0. The step is
        # traced again until they settle, which each round does for at least one more leaf.
        for _ in range(len(start) + 1):
            self.recorder.sites = {name: self.recorder.sites[name] for name in earlier}
            carry = [
                self.mark(("carry", i), self.mark(("init", i), leaf))
                for i, leaf in enumerate(start, first_leaf)
            ]
            returned = run_step(self.recorder, within, functools.partial(step, tree.unflatten(carry), row))
            following, output = check_step_result(returned, tree, carry, names)
            dtypes = [jnp.result_type(old, new) for old, new in zip(carry, following, strict=True)]
            if dtypes == [leaf.dtype for leaf in carry]:
                break
            start = [leaf.astype(dtype) for leaf, dtype in zip(start, dtypes, strict=True)]
        self._check_handlers_around_scan(earlier, length)

        changed = [i for i in range(len(carry)) if following[i] is not carry[i]]
        final = list(start)
        for i in changed:
            new = self.mark(("next", first_leaf + i), jnp.asarray(following[i], dtypes[i]))
            final[i] = self.mark(("final", first_leaf + i), new)
        outputs = jax.tree.leaves(output)
        output_tree: PyTreeDef = jax.tree.structure(output)
        stacked = [self._stacked(i, leaf, length) for i, leaf in enumerate(outputs, first_output)]

        scan = Scan(
            length,
            position=len(earlier),
            sites=tuple(self.recorder.sites)[len(earlier) :],
            leaves=range(first_leaf, first_leaf + len(carry)),
            outputs=range(first_output, first_output + len(outputs)),
            carry_tree=tree,
            output_tree=output_tree,
        )
        self._add_scan(scan, names, tuple(first_leaf + i for i in changed))
        self.fields["proposed"] = self._record_proposal(tree.unflatten(carry), row, earlier)
        if self.extras.look_ahead is not None:
            with Intercept(_refuse_site):
                self.mark(("look_ahead", 0), self.extras.look_ahead(tree.unflatten(carry), row, earlier))
        self.stage = "after"
        return scan_reply(length, tree.unflatten(final), output_tree.unflatten(stacked))

    def _check_handlers_around_scan(self, earlier: Collection[str], length: int) -> None:
        in_step = [msg for name, msg in self.recorder.messages.items() if name not in earlier]
        check_stacked_sites_unchanged([*own_handlers(), *self.extras.around], in_step, length)

    def _stacked(self, number: int, leaf: Array, length: int) -> Array:
        """Label one leaf of a step's output, and return a placeholder (T, ...) for that of all steps."""
        output = self.mark(("output", number), leaf)
        return self.mark(("stacked", number), jnp.broadcast_to(output, (length, *jnp.shape(leaf))))

    def _add_scan(self, scan: Scan, names: tuple[str, ...], changed: tuple[int, ...]) -> None:
        fields = self.fields
        is_first = not fields["scans"]
        fields["scans"] += (scan,)
        fields["carry_names"] += names
        fields["changed"] += changed
        fields["num_steps"] = scan.length
        fields["carry_tree"] = scan.carry_tree
        fields["output_tree"] = scan.output_tree if is_first else jax.tree.structure([0] * scan.outputs.stop)

    def _record_proposal(self, carry: Any, row: Any, values: dict[str, Any]) -> tuple[str, ...]:
        """Trace the user's proposal, if there is one, and return the names of the sites that it samples."""
        proposed: list[str] = []

        def on_site(msg: Message) -> Any:
            if msg["type"] == "param":
                return values.get(msg["name"], msg["value"])
            if msg["type"] == "deterministic":
                return msg["value"]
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
            with Intercept(on_site):
                self.extras.proposal(carry, row, values)
        return tuple(proposed)


def _refuse_site(msg: Message) -> Any:
    raise ModelError(f"look_ahead has the site {msg['name']!r}. It must just return a log-density.")


def _check_proposal(msg: Message, draw: Array, target: Message) -> None:
    """Raise unless a proposal's site can stand in for the model's site `target`."""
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

    def trace(usable: functools.partial) -> tuple[Program, list[Any]]:
        return _trace(extras, complete, imputed, lambda recorder: usable())

    return with_usable_arguments(trace, call)


def trace_derived(
    model: Callable[..., Any], types: Sequence[jax.ShapeDtypeStruct], like: Program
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
    types: Sequence[jax.ShapeDtypeStruct] = (),
) -> tuple[Program, list[Any]]:
    fields: dict[str, Any] = {"complete": frozenset(complete), "describers": tuple(extras.describers)}
    trees: dict[Label, PyTreeDef] = {}

    def run(*arguments: Any) -> list[list[Array]]:
        marks = Marks()
        tracer = _Tracer(SiteRecorder(marks, complete, imputed, extras.describers), extras)
        # No reference cycle may keep this trace alive. While it lives, JAX reuses its float32 copy of
        # a NumPy array, even after the user has changed that array.
        with Intercept(tracer.on_site, tracer.open_scan):
            model(tracer.recorder, *arguments)
        mark_stacks(marks, SiteList(tuple(tracer.recorder.sites.values())))
        fields.update(tracer.fields, sites=tuple(tracer.recorder.sites.values()))
        trees.update(marks.trees)
        return list(marks.leaves.values())

    graph, constants = graph_of(jax.make_jaxpr(run)(*types), trees)
    program = Program(graph=refined(graph, constants), **fields)
    return _first_seen(program, program.describers), constants


@functools.lru_cache(maxsize=128)
def _first_seen(program: Program, describers: tuple[Describer, ...]) -> Program:
    """The first program that equalled this one. Caches of analyses and of compiled code know it at once.

    Equality ignores the describers, but a program that is derived from this one is traced with them.
    """
    return program
