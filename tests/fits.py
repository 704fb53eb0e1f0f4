"""Results that many tests read. Each is computed once in a process, and what reads it compiles once."""

import functools

import numpyro_smc as smc
from numpyro_smc.filters.series import BySeries
from tests.checks import KEY
from tests.models import PARTICLES, Y, plain


@functools.cache
def particle_fit():
    return smc.SIR(plain, num_particles=PARTICLES).run(KEY, Y)


@functools.cache
def kalman_fit():
    return smc.GaussianFilter(plain).run(KEY, Y)


def for_each_series(pf):
    """The filter on each independent series, as the package applies one that it has chosen."""
    return pf.replace(algorithm=BySeries(inner=pf.algorithm))
