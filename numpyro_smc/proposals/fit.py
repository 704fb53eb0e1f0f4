"""What a proposal returns for one step: a Gaussian for each particle, which may be split."""

from typing import NamedTuple

from jax import Array


class Split(NamedTuple):
    """How a split Gaussian stretches each coordinate z_i of a standard normal on either side of 0.

    With probability `upper_share`, z_i becomes `upper` |z_i|, and otherwise -`lower` |z_i|.

    :ivar upper: (d, N), the width of the upper side.
    :ivar lower: (d, N), the width of the lower side.
    :ivar upper_share: (d, N), the probability of the upper side.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.3.
    """

    upper: Array
    lower: Array
    upper_share: Array


class Fit(NamedTuple):
    """A Gaussian proposal for each of N particles, in the d coordinates e of the step's `Target`.

    Particle n draws

        e = mean[:, n] + root[:, :, n] @ z,    z ~ Normal(0, I).

    The particles lie on the last axis of every field. Where a fit has failed, put NaN in that particle's
    `mean`, and it moves by the transition instead.

    :ivar mean: (d, N).
    :ivar root: (d, d, N), any square root of the covariance.
    :ivar whitener: (d, d, N), the inverse of the root.
    :ivar log_determinant: (N,), log |det root|.
    :ivar log_evidence: (N,), the fit's approximation of log p(y_t | particle) for the observations that guide
        it. Only `look_ahead="adapted"` reads it.
    :ivar split: how z is stretched on either side of 0, or None if it is not.
    :ivar memory: (..., N), what the fit at the next step needs from this one, or None. It is resampled with
        the particles.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 3.4.
    """

    mean: Array
    root: Array
    whitener: Array
    log_determinant: Array
    log_evidence: Array
    split: Split | None = None
    memory: Array | None = None
