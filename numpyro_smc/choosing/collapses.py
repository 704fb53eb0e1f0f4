"""Looks at one run of a plain filter, to find the rows at which its cloud must be drawn afresh."""

import math
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from numpyro_smc.choosing.candidates import can_run, fitted_size, work_of_step
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.checks import check_history_fits
from numpyro_smc.filters.series_result import each_series
from numpyro_smc.filters.twisted.handler import Twisted
from numpyro_smc.filters.twisted.mending import Mended, is_surprising
from numpyro_smc.filters.twisted.starts import NUM_STARTS
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.sizing import GROWTH

_FEW = 30.0  # an ESS at which a row's summaries are doubtful
_ENOUGH = 100.0  # one at which they are not, even in the wake of a collapse
_COLLAPSED = 3.0
_PARTICLES_AFRESH = 1000  # are enough if every row is drawn afresh
_MAX_PARTICLES = 600_000
_MAX_PLAIN_WORK = 3e7  # in steps of one scalar particle, all of which are stored
_MAX_WORK = 1.5e9  # in the same units, for all the rows that are drawn afresh: about a minute


def without_collapses(
    algorithm: ParticleAlgorithm, model: StateSpace, can_mend: bool, can_grow: bool, is_noisy: bool
) -> ParticleAlgorithm:
    """Return an algorithm for one series that draws thin clouds afresh, or else has more particles.

    It raises if the cloud collapses at most rows and nothing can be done about that.

    :param can_mend: whether the twisted filter takes the model.
    :param can_grow: whether the number of particles is free to change.
    :param is_noisy: whether its likelihood varies much. The cloud may then be wrong with no drop in its ESS.
    """
    size = algorithm.num_particles
    ess, terms = _one_run(algorithm, model)
    one = one_series(model, 0)
    with np.errstate(invalid="ignore"):  # after an impossible row
        surprises = is_surprising(one, terms, terms.cumsum(1) - terms, np.arange(terms.shape[1]), size)
    is_thin = ess.min() < min(_FEW, size / 10)
    is_doubtful = is_noisy or is_thin or surprises.any()
    if can_mend and is_doubtful and can_run(Twisted(num_particles=1), model):
        # Only a filter that draws the whole state can take over a cloud, and its own clouds are thinner.
        plain = ess if algorithm.capabilities.is_plain else _one_run(algorithm.plain(), model)[0]
        levels = [min(_ENOUGH, size / 3), min(_FEW, size / 10), _COLLAPSED]
        for least_ess in [math.inf, *levels] if is_noisy else levels:
            num_rows = 1 + ((plain < least_ess) | surprises).any(0).sum()
            count = size if math.isfinite(least_ess) or not can_grow else min(size, _PARTICLES_AFRESH)
            if num_rows * num_series(model) * _work_of_row(one, count) < _MAX_WORK:
                has_leapt = bool(plain[:, 1:].min(initial=size) < _COLLAPSED)
                return Mended(
                    num_particles=count,
                    proposal=algorithm.proposal,
                    sum_out=algorithm.sum_out,
                    least_ess=least_ess,
                    has_leapt=has_leapt,
                )
    if ess.min() > 0 and np.median(ess) < _COLLAPSED < size / 10:
        raise ModelError(
            f"AutoFilter cannot filter this model: its state and noise have {fitted_size(one)} elements that "
            f"depend on each other, over {model.program.num_steps:,} steps, and most steps leave fewer than "
            f"{_COLLAPSED:.0f} of {size:,} particles. For approximate filtering distributions use "
            "smc.GaussianFilter, and for the likelihood and paths of continuous states smc.TwistedPF."
        )
    grown = replace(algorithm, num_particles=GROWTH * size)
    is_affordable = GROWTH * size <= _MAX_PARTICLES and ess.size * work_of_step(grown, one) < _MAX_PLAIN_WORK
    if can_grow and is_thin and is_affordable:
        algorithm = without_collapses(grown, model, can_mend=False, can_grow=True, is_noisy=False)
    if can_mend and algorithm.capabilities.is_plain:
        # No row is drawn afresh, but the twisted filter stands by for paths.
        return Mended(
            num_particles=algorithm.num_particles, proposal=algorithm.proposal, sum_out=algorithm.sum_out
        )
    return algorithm


def _one_run(algorithm: ParticleAlgorithm, model: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the ESS and the log-likelihood of each row, both (series, T)."""
    prepared = algorithm.prepared(one_series(model, 0))
    check_history_fits(model, prepared, "Give AutoFilter fewer particles, or call log_likelihood.")

    def run(one: StateSpace) -> tuple[Array, Array]:
        filtered, _ = prepared.run_silently(one, jax.random.key(0))
        return filtered.ess, filtered.step_log_likelihood

    ess, terms = each_series(run, model) if num_series(model) > 1 else run(model)
    return np.atleast_2d(ess), np.atleast_2d(terms)


def _work_of_row(model: StateSpace, num_particles: int) -> float:
    """Return the cost of drawing one row afresh, which is that of a twisted filter on half of the rows."""
    num_fits = 1 if has_one_peak(model) else NUM_STARTS
    twisted = Twisted(num_particles=max(num_particles // 2, 1), num_fits=num_fits)
    return model.program.num_steps * work_of_step(twisted, model)
