"""Equally weighted draws of one site over time, from a chain or a prediction, with the data beside them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import random
from numpyro.infer import MCMC

from numpyro_smc.errors import quoted
from numpyro_smc.output.chains import chains_of
from numpyro_smc.output.plots.annotated import AnnotatedSites, annotated, gathered_rounds, with_data
from numpyro_smc.output.prediction import predict


class Draws(NamedTuple):
    """One site's draws, with the summaries of a filter's result."""

    site: str
    values: np.ndarray  # (S, T, ...). Angles lie within pi of their mean direction.
    is_angle: bool
    data: dict[str, np.ndarray]  # (T, ...) for each observed site, in the rows of this one

    def mean(self) -> dict[str, np.ndarray]:
        return {self.site: self.values.mean(0)}

    def quantile(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        return {self.site: np.moveaxis(np.quantile(self.values, levels, axis=0), 0, 1)}

    @property
    def last_row_with_data(self) -> int | None:
        """The row after which a forecast begins, if one does."""
        seen = [np.isfinite(data).reshape(len(data), -1).any(1) for data in self.data.values()]
        rows = np.flatnonzero(np.any(seen, 0))
        return int(rows[-1]) if len(rows) and rows[-1] < self.values.shape[1] - 1 else None

    def data_for(self, element: tuple[int, ...]) -> np.ndarray | None:
        """Return the data (T,) that belongs in the picture of an element, or None.

        Data is on the scale of a state if the state's mean predicts it better than its own average does.
        That holds for a level or a rate, and not for a log-rate or a volatility.
        """
        index: Any = (..., *element)
        mean = self.values[index].mean(0)
        best = None
        least = 1.0
        for name, data in self.data.items():
            is_alike = data.shape == self.values.shape[1:]
            if is_alike and name == self.site:
                return data[index]
            for column in [data[index]] if is_alike else data.reshape(len(data), -1).T:
                unexplained = self._unexplained(column, mean)
                if unexplained < least:
                    best = column
                    least = unexplained
        return best

    def _unexplained(self, data: np.ndarray, mean: np.ndarray) -> float:
        """Return the share of the data's variance that is left around a mean."""
        is_seen = np.isfinite(data)
        if not is_seen.any() or not np.ptp(data[is_seen]):
            return np.inf
        errors = (data - mean)[is_seen]
        if self.is_angle:
            errors = np.angle(np.exp(1j * errors))
        return np.square(errors).mean() / data[is_seen].var()


def draws_of(source: MCMC | Mapping[str, Any], site: str | None) -> Draws:
    """Return the draws of a site, or raise if there is no such site with a time axis."""
    if isinstance(source, MCMC):
        sites, site = _of_chain(source, site)
    elif hasattr(source, "posterior"):
        sites = _of_export(source)
    else:
        sites = annotated(source)
    data = gathered_rounds(sites.data, sites.positions)
    timed = _timed(sites)
    site = _chosen(site, [name for name in timed if name in data] or list(timed), list(timed))
    values = _time_first(sites, site, timed[site], 1).astype(float)
    is_angle = site in sites.angles
    if is_angle:
        direction = np.angle(np.exp(1j * values).mean(0))
        values = direction + np.angle(np.exp(1j * (values - direction)))
    aligned = {}
    for name, rows in data.items():
        rows = _time_first(sites, name, rows, 0)
        # The site may begin earlier than the data, and go on into a future for which that has no rows.
        before = _first_step(sites, name) - _first_step(sites, site)
        after = values.shape[1] - len(rows) - before if rows.ndim else -1
        if min(before, after) >= 0:
            aligned[name] = np.pad(
                rows, [(before, after)] + [(0, 0)] * (rows.ndim - 1), constant_values=np.nan
            )
    return Draws(site, values, is_angle, aligned)


def _timed(sites: AnnotatedSites) -> dict[str, np.ndarray]:
    arrays = {name: values for name, values in sites.items() if hasattr(values, "shape")}
    gathered = gathered_rounds(arrays, sites.positions, axis=1)
    return {name: values for name, values in gathered.items() if values.ndim > 1}


def _chosen(site: str | None, usual: list[str], timed: list[str]) -> str:
    if site is None and len(usual) != 1:
        raise ValueError(
            f"Name the site to plot: one of {quoted(timed) or 'none, as none has draws (S, T)'}."
        )
    if site is not None and site not in timed:
        raise ValueError(f"The sites with a time axis are {quoted(timed) or 'none'}, not {site!r}.")
    return usual[0] if site is None else site


def _of_export(export: Any) -> AnnotatedSites:
    """Return the posterior's draws, with all chains joined, and the data of an ArviZ container."""
    posterior = export.posterior.data_vars
    draws = {name: one.values.reshape(-1, *one.shape[2:]) for name, one in posterior.items()}
    observed = export.observed_data.data_vars if hasattr(export, "observed_data") else {}
    return AnnotatedSites(draws, data={name: one.values.astype(float) for name, one in observed.items()})


def _of_chain(mcmc: MCMC, site: str | None) -> tuple[AnnotatedSites, str]:
    """Return the samples of all but the parameters, and the site. Predictions supply what they lack."""
    chains = chains_of(mcmc)
    model = chains.model
    if model.program.tracking is not None:
        raise TypeError("This MCMC tracks many targets. Use smc.plot_tracks(smc.tracking_posterior(mcmc)).")
    written = model.program.written
    outside = model.program.names("before", "latent", "fixed")
    sites = with_data({name: one for name, one in mcmc.get_samples().items() if name not in outside}, model)
    if not _timed(sites) or (site is not None and site not in _timed(sites) and site not in outside):
        args, kwargs = chains.arguments
        predicted = predict(random.key(0), mcmc, *args, **kwargs)
        sites = with_data({name: one for name, one in predicted.items() if name not in outside}, model)
    timed = list(_timed(sites))
    # A model that samples its noise records the state as a deterministic site.
    states = [name for name in timed if name in model.coordinates] or [
        name for name in timed if name not in written.names(None, "observed", "imputed")
    ]
    return sites, _chosen(site, states, timed)


def _first_step(sites: AnnotatedSites, name: str) -> int:
    return int(sites.positions[name].step.min()) if name in sites.positions else 0


def _time_first(sites: AnnotatedSites, name: str, values: np.ndarray, axis: int) -> np.ndarray:
    """Move a site's axis of time to `axis`, where its own axes begin. A panel may have it last."""
    steps = sites.positions[name].step if name in sites.positions else np.zeros(())
    if steps.ndim < 2 or steps.shape != values.shape[axis:]:
        return values
    spans = [np.ptp(steps, axis=own).max() for own in range(steps.ndim)]
    return np.moveaxis(values, axis + int(np.argmax(spans)), axis)
