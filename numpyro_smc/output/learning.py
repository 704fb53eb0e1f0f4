"""A point estimate of the parameters and its history, in the ArviZ layout."""

from numpyro_smc.learning.result import LearningResult
from numpyro_smc.output.layout import ExportLayout


def add_estimate(layout: ExportLayout, result: LearningResult) -> None:
    """Fill the groups `estimates`, `history` and `starts`. A point is no draw, so there is no `posterior`."""
    layout.add_sites("estimates", {**result.params, **(result.states or {})})
    layout.add_sites("estimates", result.standard_errors or {}, suffix="_standard_error")
    for group, dim, rows in (
        ("history", "iteration", result.history),
        ("starts", "start_number", result.starts or {}),
    ):
        for name in rows:
            if name in result.params:
                layout.add_sites(group, {name: rows[name]}, outer=[dim])
            else:
                layout.add(group, name, [dim], rows[name])
