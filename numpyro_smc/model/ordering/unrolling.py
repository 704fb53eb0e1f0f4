"""Writes out the iterations of a `jax.lax` loop that does not run over time, or that fills one array.

As one operation, such a loop seems to read all of a path at once. Its iterations show what each element
reads.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from numpyro_smc._private import scan_counts
from numpyro_smc.model.tracing.derivatives import as_closed
from numpyro_smc.model.tracing.graph import Body, Operation, bodies_of, body_of

MAX_UNROLLED = 500  # iterations. Each is traced and given its steps alone, as a round of a Python loop is.


def holds_series(scan: Operation) -> bool:
    """Whether a loop is a mere map, or an iteration has an array that is at least as long as the loop."""
    (body,) = bodies_of(scan)
    num_constants, num_carried = scan_counts(scan.params)
    nodes = (*body.inputs[num_constants:], *body.outputs)
    longest = max((size for node in nodes for size in body.shape_of(node)), default=0)
    length = scan.params["length"]
    return not num_carried or 0 < length <= min(longest, MAX_UNROLLED)


def unrolled(scan: Operation, types: Sequence[jax.ShapeDtypeStruct]) -> Body:
    """The same function of arguments of these types, without the loop."""
    num_constants, num_carried = scan_counts(scan.params)
    step = jaxpr_as_fun(as_closed(scan.params["jaxpr"]))
    order = slice(None, None, -1 if scan.params["reverse"] else 1)

    def run(*arguments: Any) -> list[Any]:
        constants = arguments[:num_constants]
        carry = arguments[num_constants : num_constants + num_carried]
        arrays = arguments[num_constants + num_carried :]
        if arrays and not num_carried:
            return jax.vmap(functools.partial(step, *constants))(*arrays)
        outputs = []
        for i in range(scan.params["length"])[order]:
            results = step(*constants, *carry, *(array[i] for array in arrays))
            carry = results[:num_carried]
            outputs.append(results[num_carried:])
        return [*carry, *map(jnp.stack, zip(*outputs[order], strict=True))]

    return body_of(jax.make_jaxpr(run)(*types))
