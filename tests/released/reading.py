"""Reading stored objects through public names alone, in the same way then and now."""

import dataclasses
import inspect
import io
import pickle
import tarfile
from collections.abc import Mapping
from pathlib import Path

import jax
import matplotlib.figure
import numpy as np

import numpyro_smc as smc

STORED = Path(__file__).with_name("stored")
VERSIONS = sorted(path.name for path in STORED.iterdir())


def read_archive(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def as_bytes(arrays):
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    return buffer.getvalue()


def as_arrays(content):
    return dict(np.load(io.BytesIO(content)))


def public_names(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    ours = [base for base in cls.__mro__ if base.__module__.startswith("numpyro_smc")]
    names = {*fields, *(name for base in ours for name in vars(base))}
    return sorted(name for name in names if not name.startswith("_"))


def _axes():
    return matplotlib.figure.Figure().subplots()


def _plotted(plot):
    return lambda result: plot(result, ax=_axes()).has_data()


# What can be done with a result besides reading an attribute or calling a method without arguments.
USES = {
    "quantile": lambda result: result.quantile(np.array([0.1, 0.9])),
    "covariance of x": lambda result: result.covariance("x"),
    "to_dataframe": lambda tracks: {name: np.asarray(x) for name, x in tracks.to_dataframe().items()},
    "forward_backward": lambda result: smc.forward_backward(result).mean(),
    "fixed_lag": lambda result: smc.fixed_lag(result, lag=1).mean(),
    "pf_map": smc.pf_map,
    "ps_map": smc.ps_map,
    "to_inference_data": lambda result: sorted(smc.to_inference_data(result).posterior),
    "plot_states": _plotted(lambda result, ax: smc.plot_states(result, "x", ax=ax)),
    "plot_ess": _plotted(smc.plot_ess),
    "plot_count": _plotted(smc.plot_count),
    "plot_tracks": _plotted(smc.plot_tracks),
    "itself": lambda result: result,
}


def use(result, name):
    if name in USES:
        return USES[name](result)
    return value() if inspect.ismethod(value := getattr(result, name)) else value


def flatten(value, path):
    """The plain arrays in `value` by their paths, such as "weave.accept_prob"."""
    if isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, tuple | list):
        parts = zip(getattr(value, "_fields", range(len(value))), value, strict=True)
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        parts = [(name, getattr(value, name)) for name in names]
    elif value is None:
        parts = []
    else:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return {path: np.asarray(jax.random.key_data(value) if is_key else value)}
    return {key: x for name, part in parts for key, x in flatten(part, f"{path}.{name}").items()}


def follow(value, names):
    """The part of `value` at a path that `flatten` gave, which a property may supply as well as a field."""
    for name in names:
        if isinstance(value, Mapping):
            value = {str(key): part for key, part in value.items()}[name]
        else:
            value = value[int(name)] if name.isdigit() else getattr(value, name)
    return flatten(value, "")[""]


def options_of(handler):
    """The plain values of those arguments of a handler that it keeps under their own names."""
    names = inspect.signature(type(handler)).parameters
    found = {name: getattr(handler, name) for name in names if hasattr(handler, name)}
    return {name: value for name, value in found.items() if isinstance(value, int | float | str)}


def log_density_of_data(result):
    return float(result.log_evidence if hasattr(result, "log_evidence") else result.log_likelihood)


def contents(idata):
    """Every attribute, variable, coordinate and dimension of an export, as plain arrays."""
    found = {f"attribute {name}": np.asarray(value) for name, value in idata.attrs.items()}
    for group in idata.children if hasattr(idata, "children") else idata.groups():
        for name, variable in idata[group].variables.items():
            values = variable.values
            found[f"{group} {name}"] = values.astype(str) if values.dtype == object else values
            found[f"{group} {name} dims"] = np.array(variable.dims, str)
    return found


def can_unpickle(content):
    try:
        pickle.loads(content)
    except Exception:
        return False
    return True
