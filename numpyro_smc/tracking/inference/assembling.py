"""Turns a run in time order into a `TrackingResult`, whose rows are in the caller's order."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take
from numpyro_smc.tracking.inference import running
from numpyro_smc.tracking.inference.naming import named, representative
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import arrays_of
from numpyro_smc.tracking.results import Carried, TrackingResult, carried_by

_LEAST_MARKS = 64  # The marks are padded to at least this length, a power of two.

if TYPE_CHECKING:
    from numpyro_smc.tracking.inference.algorithm import DataAssociation


def assembled(
    model: StateSpace,
    algorithm: "DataAssociation",
    run: running.AssociationRun,
    so_far: Array | float,
    earlier: Carried | None,
) -> TrackingResult:
    """Return the result of a run that continues `earlier`, whose log-likelihood was `so_far`."""
    marks = _marks_so_far(model, None if earlier is None else earlier.end)
    return _assemble(model, algorithm, run, so_far, earlier, marks)


def without_padding(result: TrackingResult, num_rows: int) -> TrackingResult:
    """Cut a result down to its first rows. That is done on the host, so that no length compiles anything."""
    last = np.asarray(arrays_of(result.model)[0].order)[num_rows - 1]
    names = "associations", "modes", "components", "num_live", "step_log_likelihood", "ess"
    rows = jax.tree.map(np.array, {name: getattr(result, name) for name in names})
    # The empty rows end the last scan, so they hold what its misses cost.
    rows["step_log_likelihood"][last] += rows["step_log_likelihood"][num_rows:].sum()
    rows["ess"][last] = rows["ess"][-1]
    rows = jax.tree.map(lambda leaf: leaf[..., :num_rows], rows)
    so_far = np.uint32(int(carried_by(result).num_rows) - len(result.ess) + num_rows)
    return replace(result, **jax.device_put(rows | {"_num_rows": so_far}))


def _marks_so_far(model: StateSpace, past: Past | None) -> Array:
    """Return `Past.marks`. Padding to a power of two lets most chunks of a stream share compiled code."""
    if not model.program.tracking.has_marks:
        return jnp.zeros(0, jnp.int32)
    marks = _marks_of(model) if past is None else jnp.append(past.marks, _marks_of(model))
    if not is_concrete(marks):
        return marks
    seen = np.unique(marks)
    padded_size = max(2 ** len(seen).bit_length(), _LEAST_MARKS)
    return jnp.asarray(np.pad(seen, (0, padded_size - len(seen))))


@jax.jit
def _marks_of(model: StateSpace) -> Array:
    return model.scope.get("tracking", ["rows"])["rows"].marks


@jax.jit
def _assemble(
    model: StateSpace,
    algorithm: "DataAssociation",
    run: running.AssociationRun,
    so_far: Array,
    earlier: Carried | None,
    marks: Array,
) -> TrackingResult:
    timeline = arrays_of(model)[0]
    facts = model.program.tracking
    num_rows = facts.num_rows
    sensors = jnp.arange(max(facts.num_sensors, 1))
    cloud, _, past, old_rows = earlier or (None, None, None, 0)
    has_scanned = jnp.isin(sensors, jnp.minimum(timeline.sensor[:num_rows], len(sensors) - 1))
    if past:
        has_scanned |= past.has_scanned
    # Before any row, the last time is -inf.
    time = timeline.time.at(-1)
    if not num_rows:
        time = time._replace(high=jnp.array(-jnp.inf, float))
    labels, variants = jax.tree.map(
        lambda rows: timeline.unsorted(rows.T, num_rows).T, (run.labels, run.variants)
    )
    parts = facts.parts_of(variants, labels)
    ancestors = take(cloud, run.roots)
    leader = representative(run.labels, run.log_weights)
    roster = named(run.cloud, run.labels, ancestors, jnp.uint32(old_rows), leader)
    return TrackingResult(
        associations=labels,
        modes=parts.get("mode"),
        components=parts.get("component"),
        log_weights=run.log_weights,
        num_targets=run.cloud.num_targets,
        num_live=timeline.unsorted(run.num_live, num_rows),
        log_likelihood=so_far + run.step_log_likelihood.sum(),
        step_log_likelihood=timeline.unsorted(run.step_log_likelihood, num_rows),
        ess=timeline.unsorted(run.ess, num_rows),
        _model=model,
        _algorithm=algorithm,
        _leader=leader,
        _cloud=run.cloud._replace(roster=roster),
        _earlier=ancestors,
        _end=past if past and not num_rows else Past(time, timeline.sensor[-1], has_scanned, marks),
        _num_rows=jnp.uint32(old_rows + num_rows),
        _past=past,
    )
