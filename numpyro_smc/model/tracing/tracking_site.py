"""The hook by which `multi_target`, which sits above this folder, takes the place of a scan.

It has two sites, its labels and then its measurements. The second supplies the model's steps, so that the
program has steps but no scan, no carry and no other site in the step. Analyses of those find nothing to do.
"""

from typing import Any

import numpyro.distributions as dist

from numpyro_smc._private import active_handlers
from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.model.tracing.program import Kind, Stage


class TrackingSite(dist.Distribution):
    """Base of the distributions of `multi_target`'s two sites: its labels, and then its measurements."""

    @property
    def kind(self) -> Kind:
        """Which of the two sites this is."""
        return "labels" if self.support.is_discrete else "measurements"

    def record(self, mark: Mark, data: Any) -> Any:
        """For the measurements: write the tracking model into the graph, and return its static facts.

        These are hashable, and their `num_rows` is the number of steps.
        """

    def check_use(self, msg: dict[str, Any], stage: Stage, is_weighted: bool) -> None:
        """Raise unless the site comes before any scan, and no handler has changed it."""
        subject = f"Site {msg['name']!r}"
        if stage != "before":
            raise ModelError(f"{subject} follows a scan or another multi_target. A model may have only one.")
        if is_weighted or msg["fn"].shape() != self.shape():
            raise ModelError(f"{subject} is masked, scaled or in a plate. Leave rows out with NaN instead.")
        if self.kind == "labels" and msg["value"] is not None:
            raise ModelError(f"{subject} holds the associations, which cannot be fixed. Give it no value.")
        if self.kind == "measurements" and not msg["is_observed"]:
            raise ModelError(
                f"{subject} has no observations. Pass them as `obs=`, or simulate with Predictive."
            )

    @staticmethod
    def is_being_read() -> bool:
        """Whether one of our handlers is in force, so that absent data is no request to simulate."""
        return any(getattr(handler, "reads_tracking", False) for handler in active_handlers())


def check_scan_may_follow(tracking: Any) -> None:
    """Raise if a scan begins when the facts of a `multi_target` have been recorded."""
    if tracking is not None:
        raise ModelError(
            "The model has a scan beside multi_target. Use jax.lax.scan for a loop that has no sites."
        )


def check_latent_site_may_follow(tracking: Any, name: str) -> None:
    """Raise if a latent site is sampled when the facts of a `multi_target` have been recorded."""
    if tracking is not None:
        raise ModelError(
            f"The latent site {name!r} comes after multi_target, and cannot be filtered. Sample it "
            "earlier if it is a parameter. If it is an observation, pass its data as `obs=`."
        )
