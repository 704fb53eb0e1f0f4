"""The `observed_data` and `log_likelihood` groups of a model with a scan, and when `az.loo` may use them."""

import jax
import numpy as np
from jax import lax

from numpyro_smc.errors import quoted, warn
from numpyro_smc.model.dynamics import Dynamics, Sites, as_written, own_observations
from numpyro_smc.model.resuming.comparison import Expressions
from numpyro_smc.model.resuming.outline import outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import RANDOM, SCORED, labels
from numpyro_smc.model.tracing.sites import NORMALISER
from numpyro_smc.output.layout import ExportLayout

NOT_FOR_LOO = "Other densities read these observations, so az.loo and az.compare do not leave them out."
_MAX_LAG = 60  # Copies of a series are looked for at lags below this, which covers a year of weeks.
_MIN_CHANGES = 8  # A series must change so often before an equal one is taken for no coincidence.


def add_data(layout: ExportLayout, model: StateSpace, draws: Sites, log_likelihood: bool) -> None:
    """Add the data, and each observation's log-density if that is wanted and `draws` hold whole paths."""
    data, gaps = jax.device_get(own_observations(model))
    data = {
        name: np.where(gaps[name], np.nan, data[name]) if gaps[name].any() else data[name] for name in data
    }
    program = model.program
    latent = [name for name in program.written.names(None, *RANDOM) if name not in model.params]
    if log_likelihood and latent and all(name in draws for name in latent):
        recorded = [name for name in model.path_sites if name in draws]
        pointwise = _pointwise_log_likelihood(model, {name: draws[name] for name in (*latent, *recorded)})
        layout.add_sites("log_likelihood", pointwise, outer=("chain", "draw"))
        read = [
            name for name in data if name in program.names() and _is_read_elsewhere(model, name, data[name])
        ]
        if read:
            layout.notes |= {("log_likelihood", name): NOT_FOR_LOO for name in read}
            warn(
                f"az.loo and az.compare are not valid for site {quoted(read)}: other densities read it, "
                "so dropping one term does not leave an observation out. Compare models by a filter's "
                "step_log_likelihood, which scores one-step forecasts. log_likelihood=False silences this."
            )
    layout.add_sites("observed_data", data)


@jax.jit
def _pointwise_log_likelihood(model: StateSpace, draws: Sites) -> Sites:
    """Return log p(y | states, parameters) for each observed site y, as (chain, draw, ...)."""
    observed = [name for name in model.program.written.names(None, *SCORED) if not name.endswith(NORMALISER)]

    def score(sites: Sites) -> Sites:
        if model.program.form is not None:
            terms = as_written(model, sites, labels("log_weight", observed))
            return {name: term for (_, name), term in terms.items()}
        fixed = model.given_parameters(sites)
        return Dynamics(fixed).replay(sites, "log_weight", observed).sites

    return lax.map(lambda chain: lax.map(score, chain), draws)


def _is_read_elsewhere(model: StateSpace, name: str, data: np.ndarray) -> bool:
    """Tell whether a density reads the site's value, its row of the data, or the same series at a lag."""
    program = model.program
    graph = model.program.graph
    densities = [label for stage in ("before", "step", "after") for label in program.densities(stage)]
    others = program.history(label for label in densities if label != ("log_prob", name))
    ends = graph.nodes([*program.inputs(), ("data", name)])
    read = graph.upstream(graph.nodes(others), ends)
    if read & graph.nodes([("value", name)]):
        return True
    if program[name].stage != "step":
        return False
    # A mask may be made from the site's own row, to skip a gap.
    first_lag = 1 if program[name].is_weighted else 0
    lags = range(first_lag, _MAX_LAG)
    carried = graph.upstream(graph.nodes(label for label in others if label[0] == "next"), ends)
    if Expressions(outline_of(graph), ()).origin(*graph.nodes([("data", name)])) in carried:
        return True
    arrays = [
        value for node, value in zip(graph.constant_nodes, model.constants, strict=True) if node in read
    ]
    return any(_repeats(array, data, lag) for array in arrays if array.ndim for lag in lags)


def _repeats(array: jax.Array, data: np.ndarray, lag: int) -> bool:
    """Tell whether `array[t + lag]` equals `data[t]` throughout, for data that varies enough to show it."""
    size = min(len(array) - lag, len(data) - 1)
    if array.shape[1:] != data.shape[1:] or size < _MIN_CHANGES or not np.issubdtype(array.dtype, np.number):
        return False
    series = data[:size]
    is_varied = np.count_nonzero(np.nan_to_num(np.diff(series, axis=0))) >= _MIN_CHANGES
    return bool(is_varied) and np.array_equal(np.asarray(array)[lag : lag + size], series, equal_nan=True)
