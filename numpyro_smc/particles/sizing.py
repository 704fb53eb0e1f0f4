"""The one rule for the number of particles: the variance of a log-likelihood estimate falls as 1 / N.

That holds only once the variance is small. A noisier filter is therefore grown by a bounded factor, and
measured again.

Reference: Doucet, Pitt, Deligiannidis and Kohn, Efficient Implementation of Markov Chain Monte Carlo When
Using an Unbiased Likelihood Estimator.
"""

import math

STEADY = 4.0  # the variance below which the rule holds
GROWTH = 8  # the most by which a cloud grows from one measurement to the next


def particles_for(target: float, num_particles: float, variance: float) -> float:
    """Return the N that gives the `target` variance, if `num_particles` gave this `variance`."""
    return num_particles * variance / target


def variance_with(size: int, num_particles: int, variance: float) -> float:
    """Return the variance with `size` particles, if `num_particles` gave this `variance`."""
    return variance * num_particles / size


def growth_for(target: float, variance: float) -> int:
    """Return the least power of two by which a cloud must grow to reach the `target`, up to `GROWTH`."""
    return 2 ** math.ceil(math.log2(min(particles_for(target, 1, variance), GROWTH)))
