"""Dicts of arrays by site that also hold what a plot of them needs, so that it takes no further argument.

They behave as plain dicts, and become such when they are pickled or pass through JAX.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_smc.model.dynamics import own_observations
from numpyro_smc.model.ordering.paths import pattern_of
from numpyro_smc.model.state_space import StateSpace

_LEAST_ROUNDS = 3  # Fewer numbered sites, such as x0 and x1, are not taken for a loop.


class Positions(NamedTuple):
    """Where the elements of a site lie. Each field has the shape of the site."""

    time: np.ndarray  # for the horizontal axis
    step: np.ndarray  # integers, whose differences are lags
    series: np.ndarray  # integers, equal for the elements that follow each other

    @classmethod
    def along_first_axis(cls, shape: tuple[int, ...]) -> "Positions":
        """Return the positions in an array whose rows are the steps."""
        return cls.in_rows(np.arange(np.prod(shape, dtype=int)).reshape(shape), shape)

    @classmethod
    def in_rows(cls, places: np.ndarray, rows_shape: tuple[int, ...]) -> "Positions":
        """Return the positions of the elements at these places in flattened rows."""
        step, series = np.divmod(places, max(np.prod(rows_shape[1:], dtype=int), 1))
        return cls(step, step, series)


def positions_in(model: StateSpace) -> dict[str, Positions]:
    """Return the positions of those of a model's sites whose first axis may not be their time."""
    form = model.program.form
    placements = () if form is None else (*form.layout.placements, *form.observed)
    return {one.name: Positions.in_rows(one.positions, one.rows_shape) for one in placements}


class AnnotatedSites(dict[str, Any]):
    """Arrays by site.

    :ivar positions: those of the sites whose first axis may not be their time.
    :ivar data: the observed sites' data, with NaN at gaps, if it belongs in the picture.
    :ivar angles: the sites with circular support.
    """

    def __init__(
        self,
        sites: Mapping[str, Any],
        positions: Mapping[str, Positions] | None = None,
        data: Mapping[str, np.ndarray] | None = None,
        angles: tuple[str, ...] = (),
    ) -> None:
        super().__init__(sites)
        self.positions = dict(positions or {})
        self.data = dict(data or {})
        self.angles = angles

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def with_data(sites: Mapping[str, Any], model: StateSpace) -> AnnotatedSites:
    """Return draws of a model's sites, annotated with that model's data."""
    data, gaps = jax.device_get(own_observations(model))
    shown = {name: np.where(gaps[name], np.nan, data[name]) for name in data}
    return AnnotatedSites(sites, positions_in(model), shown, model.program.written.angles)


def gathered_rounds(
    sites: Mapping[str, Any], positions: Mapping[str, Positions], axis: int = 0
) -> dict[str, np.ndarray]:
    """Return the sites with those that a Python loop has numbered, as `y_0`, `y_1`, ..., stacked as `y`.

    :param axis: the number of axes before a site's own. Time becomes the next one.
    """
    found = {}
    rounds = defaultdict(list)
    for name, values in sites.items():
        is_one_step = np.ndim(values) == axis or (name in positions and np.ptp(positions[name].step) == 0)
        if is_one_step and pattern_of(name) != name:
            rounds[pattern_of(name), np.shape(values)].append(name)
        else:
            found[name] = np.asarray(values)
    for (pattern, _), names in rounds.items():
        stem = re.sub(r"[_ .\[(-]*\{\}[\])]?", "", pattern)
        if len(names) < _LEAST_ROUNDS or stem in found:
            found |= {name: np.asarray(sites[name]) for name in names}
            continue
        names.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        found[stem] = np.stack([sites[name] for name in names], axis)
    return found


def annotated(sites: Mapping[str, Any]) -> AnnotatedSites:
    """Return the sites with their annotations, which a plain dict lacks."""
    return sites if isinstance(sites, AnnotatedSites) else AnnotatedSites(sites)


def _flattened(sites: AnnotatedSites) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
    names = tuple(sorted(sites))
    return [(jax.tree_util.DictKey(name), sites[name]) for name in names], names


def _as_plain_dict(names: tuple[str, ...], values: Any) -> Any:
    return dict(zip(names, values, strict=True))


jax.tree_util.register_pytree_with_keys(AnnotatedSites, _flattened, _as_plain_dict)
