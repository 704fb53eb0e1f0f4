"""Writing an export to disk without risk to the file that is there, and reading one of any version."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from numpyro_smc.output.layout import LAYOUT_VERSION, assembled, upgraded


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write the result of `to_inference_data` as netCDF, which `arviz.from_netcdf` reads.

    ArviZ's own `to_netcdf` empties an existing file before it writes. This writes a new file beside it and
    then swaps them, so a failure or an interrupt leaves the old one whole.

    :param idata: an `arviz.InferenceData` or `xarray.DataTree`.
    :param path: the file. Its folder must exist. A link is followed.
    """
    if not hasattr(idata, "to_netcdf"):
        raise TypeError(f"save takes the result of smc.to_inference_data, not {type(idata).__name__}.")
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: name a file in a folder that exists.")
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        draft = Path(folder, target.name)
        idata.to_netcdf(str(draft))
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved export into memory, in the layout that `to_inference_data` gives.

    `arviz.from_netcdf` reads any version as it was written. This also brings version 1 up to date: gaps leave
    the `log_likelihood` group, and tied times get labels that differ.
    """
    import xarray

    # Nanoseconds, the default, reach only from 1678 to 2262. A file that needs them still gets them.
    dates = xarray.coders.CFDatetimeCoder(time_unit="us")
    with xarray.open_datatree(path, decode_times=dates) as tree:
        attrs = dict(tree.attrs)
        datasets = {name: child.to_dataset().load() for name, child in tree.children.items()}
    if attrs.get("layout_version") not in range(1, LAYOUT_VERSION + 1):
        raise ValueError(
            f"{path} has layout version {attrs.get('layout_version')}, and this numpyro_smc knows those "
            f"up to {LAYOUT_VERSION}. Read it with arviz.from_netcdf."
        )
    return assembled(upgraded(datasets) if attrs["layout_version"] == 1 else datasets, attrs)
