"""Empty rows that bring each chunk of a stream to one of a few lengths, so that they share compiled code."""

from typing import Any

import jax
import numpy as np
from numpyro.primitives import Messenger

from numpyro_smc._private import active_handlers
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.tracing.data import as_array, as_arrays
from numpyro_smc.tracking.model.timeline import as_days

_LEAST_STEP = 32  # Lengths are multiples of this, or of a larger power of two
_STEP_BITS = 3  # that wastes at most a quarter of the rows.


class Padding(Messenger):
    """Asks `multi_target` to pad its rows. The empty rows end the last scan, and come last in the data.

    :ivar num_rows: how many rows there were, once they have been padded.
    """

    num_rows: int | None = None


def padded(rows: dict[str, Any]) -> tuple[dict[str, Any], int | None]:
    """Pad the arguments of `multi_target` that go by row, if that is asked for. Return their old length too.

    Arguments that are traced or do not fit together stay as they are, and the length is then None.
    """
    handler = next((one for one in active_handlers() if isinstance(one, Padding)), None)
    if handler is None or rows["obs"] is None or not is_concrete(rows):
        return rows, None
    times = np.asanyarray(rows["times"])
    arrays = {
        name: as_array(rows[name]) for name in ("sensor", "identities", "obs") if rows[name] is not None
    }
    arrays = {name: np.asarray(value) for name, value in arrays.items()}
    arrays |= {"times": times, "covariates": as_arrays(rows["covariates"])}
    if isinstance(rows["attributes"], tuple | list):
        parts = [np.asarray(as_array(part)) for part in rows["attributes"]]
        arrays["attributes"] = tuple(part if part.ndim else np.full(times.shape, part) for part in parts)
    sensor = arrays.get("sensor", np.zeros(times.shape))
    do_fit = all(np.shape(leaf)[:1] == times.shape for leaf in jax.tree.leaves(arrays))
    if not (do_fit and sensor.shape == times.shape and times.size and sensor.dtype.kind in "biuf"):
        return rows, None

    num_rows = len(times)
    step = max(_LEAST_STEP, 1 << max(num_rows.bit_length() - _STEP_BITS, 0))
    last = np.lexsort((sensor, as_days(times)))[-1]
    index = np.append(np.arange(num_rows), np.full(-num_rows % step, last))
    arrays = jax.tree.map(lambda leaf: np.asanyarray(leaf)[index], arrays)
    arrays["obs"] = arrays["obs"].astype(float)
    arrays["obs"][num_rows:] = np.nan
    handler.num_rows = num_rows
    return rows | arrays, num_rows
