"""The common ways to write a time series that cannot be filtered, each with its rewrite in the manual."""

import re
from collections import Counter
from collections.abc import Iterable

from numpyro_smc.errors import ModelError
from numpyro_smc.model.program import Site, labels
from numpyro_smc.model.state_space import StateSpace

SCAN = "numpyro.contrib.control_flow.scan"
_WHOLE_PATHS = ("GaussianRandomWalk", "GaussianStateSpace", "EulerMaruyama")
# In a shorter scan, a parameter may have one element for each step by chance.
_MIN_STEPS = 6


def see(section: str) -> str:
    """The sentence that points to a before-and-after."""
    return f'See "{section}" in docs/rewrites.md.'


def _whole_path(site: Site) -> ModelError:
    return ModelError(
        f"Site {site.name!r} is a {site.family}, which draws the whole path at once, so there is nothing to "
        f"filter. Sample one step at a time inside {SCAN}. {see('A whole path in one site')}"
    )


def no_scan(sites: Iterable[Site]) -> ModelError:
    """The error for a model without a scan, which names what stands in its place."""
    latent = [site for site in sites if site.kind == "latent"]
    for site in (site for site in latent if site.family in _WHOLE_PATHS):
        return _whole_path(site)
    problem = f"The model has no scan. Write its loop over time with {SCAN}"
    patterns = Counter(re.sub(r"\d+", "{t}", site.name) for site in latent)
    for pattern in (pattern for pattern, count in patterns.items() if count > 1):
        return ModelError(f"{problem}, in place of the numbered sites {pattern!r}. {see('A Python loop')}")
    return ModelError(
        f"{problem}, sampling the state and the observation inside the step function. See docs/rewrites.md."
    )


def check_states_are_in_the_step(model: StateSpace) -> None:
    """Raise if the step samples nothing, because its randomness was all drawn before the scan."""
    program = model.program
    if program.names("step", "latent") or program.scene is not None or program.num_steps < _MIN_STEPS:
        return
    moving = program.history(labels("next", program.changed))
    for name in model.drawn:
        if program[name].family in _WHOLE_PATHS:
            raise _whole_path(program[name])
        if ("value", name) in moving and model.type_of(name).shape[:1] == (program.num_steps,):
            raise ModelError(
                f"Site {name!r} draws every step's noise before the scan, so the data could not "
                f"select particles as it arrives. Sample it inside the step. "
                f"{see('Noise drawn before the scan')}"
            )
