"""Looks at one run of a plain filter, to find the rows at which its cloud must be drawn afresh."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_smc.choosing.candidates import Choice, can_run, fitted_size, work_of_step
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.particle import limits, running
from numpyro_smc.filters.particle.engine import ParticleEngine
from numpyro_smc.filters.series import each_series
from numpyro_smc.filters.twisted.mending import is_surprising
from numpyro_smc.filters.twisted.starts import NUM_STYLES
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace

_FEW = 30.0  # an ESS at which a row's summaries are doubtful
_ENOUGH = 100.0  # one at which they are not, even in the wake of a collapse
_COLLAPSED = 3.0
_PARTICLES_AFRESH = 1000  # are enough if every row is drawn afresh
_GROWTH = 8  # of a cloud that is too thin
_MAX_PARTICLES = 600_000
_MAX_PLAIN_WORK = 3e7  # in steps of one scalar particle, all of which are stored
_MAX_WORK = 1e9  # in the same units, for all the rows that are drawn afresh: about a minute


class Remedy(NamedTuple):
    """The options of `MendedSIR`."""

    num_particles: int
    least_ess: float | None = None
    has_leapt: bool = False


def remedy_for(choice: Choice, model: StateSpace, can_mend: bool, can_grow: bool, is_noisy: bool) -> Remedy:
    """Which rows the filter `choice` should draw afresh; or if it cannot, how many particles it needs.

    It raises if the cloud collapses at most rows and nothing can be done about that.

    :param is_noisy: whether its likelihood varies much. The cloud may then be wrong with no drop in its ESS.
    """
    assert choice.num_particles
    size = choice.num_particles
    ess, terms = _one_run(choice, model)
    one = one_series(model, 0)
    with np.errstate(invalid="ignore"):  # after an impossible row
        surprises = is_surprising(one, terms, terms.cumsum(1) - terms, np.arange(terms.shape[1]), size)
    is_thin = ess.min() < min(_FEW, size / 10)
    is_doubtful = is_noisy or is_thin or surprises.any()
    if can_mend and is_doubtful and can_run(Choice("TwistedPF", 1, choice.by_series), model):
        # Only a filter that draws the whole state can take over a cloud, and its own clouds are thinner.
        plain = _one_run(replace(choice, name="SIR", marginalize=()), model)[0] if choice.marginalize else ess
        options = [math.inf] * is_noisy + [min(_ENOUGH, size / 3), min(_FEW, size / 10), _COLLAPSED]
        for least_ess in options:
            num_rows = 1 + ((plain < least_ess) | surprises).any(0).sum()
            count = size if math.isfinite(least_ess) or not can_grow else min(size, _PARTICLES_AFRESH)
            if num_rows * num_series(model) * _work_of_row(one, count) < _MAX_WORK:
                return Remedy(count, least_ess, bool(plain[:, 1:].min(initial=size) < _COLLAPSED))
    if ess.min() > 0 and np.median(ess) < _COLLAPSED < size / 10:
        raise ModelError(
            f"AutoFilter cannot filter this model: its state and noise have {fitted_size(one)} elements that "
            f"depend on each other, over {model.program.num_steps:,} steps, and most steps leave fewer than "
            f"{_COLLAPSED:.0f} of {size:,} particles. For approximate filtering distributions use "
            "smc.GaussianFilter, and for the likelihood and paths of continuous states smc.TwistedPF."
        )
    grown = replace(choice, num_particles=_GROWTH * size)
    is_affordable = _GROWTH * size <= _MAX_PARTICLES and ess.size * work_of_step(grown, one) < _MAX_PLAIN_WORK
    if can_grow and is_thin and is_affordable:
        return remedy_for(grown, model, False, True, False)
    return Remedy(size)


def _one_run(choice: Choice, model: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """The ESS and the log-likelihood of each row, (series, T)."""
    engine = choice.plain().engine(one_series(model, 0))
    assert isinstance(engine, ParticleEngine)
    settings = engine.settings
    limits.check_history_fits(model, settings, "Give AutoFilter fewer particles, or call log_likelihood.")

    def run(one: StateSpace) -> tuple[Array, Array]:
        found = running.full_run(one, None, settings, jax.random.key(0), None, True)
        return found.history.ess, found.increments

    ess, terms = each_series(run, model) if choice.by_series else run(model)
    return np.atleast_2d(ess), np.atleast_2d(terms)


def _work_of_row(model: StateSpace, num_particles: int) -> float:
    """That of a twisted filter on half of the rows."""
    num_fits = 1 if has_one_peak(model) else NUM_STYLES
    choice = Choice("TwistedPF", num_particles // 2, num_fits=num_fits)
    return model.program.num_steps * work_of_step(choice, model)
