"""Maximum likelihood by gradients."""

import functools

import jax
import numpy as np
from numpyro.optim import Adam

from numpyro_smc.learning.convergence import Convergence, resolution
from numpyro_smc.learning.estep.smoothers import EStep, Smoother, gain, smoother_for
from numpyro_smc.learning.learner import Estimation, Termination
from numpyro_smc.learning.likelihood import EXACT_TOLERANCE, LikelihoodLearner, Update
from numpyro_smc.learning.optimization import maximize

_STEP = 0.5  # The length of Adam's steps, in the standard errors that the complete data would give.
_FAR = 2.0  # With more log-likelihood than this to gain for each parameter, an M-step goes further than Adam.
_ADAM = Adam(1.0, b1=0.5, b2=0.99)
_adam_update = jax.jit(_ADAM.update)


class MaximumLikelihood(LikelihoodLearner):
    """Maximises the likelihood by gradients. `run(rng_key, *args, **kwargs)` also gives standard errors.

    A `GaussianFilter` or `DiscreteFilter` is differentiated twice, and SciPy's trust-region method climbs its
    likelihood. That takes far fewer iterations than `EM`, and the noise may be singular.

    A particle filter cannot be differentiated. Its score comes from Fisher's identity instead, as the mean
    gradient of the complete-data log-likelihood over smoothed paths. NumPyro's Adam follows that score,
    after M-steps while the maximum is far off, and the later half of its positions is averaged.

    The options are those of `EM`.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.6.
    """

    def _update(self, smoother: Smoother) -> Update:
        return _Ascent(smoother)

    def _learn(self, fit: Estimation) -> Termination:
        if fit.is_random:
            return self._iterate_with_noise(fit, fit.smoother(smoother_for(fit.algorithm), self.num_samples))
        position, top = self._maximize(fit)
        convergence = Convergence(top.gap if top.is_peaked else np.inf, top)
        tolerance = self.tolerance or EXACT_TOLERANCE
        return self._termination(fit, convergence, tolerance + resolution(position, top))


class _Ascent:
    """Takes Adam's steps, in coordinates that the complete data's information makes free of units.

    Those coordinates are renewed, and Adam starts again, whenever the count of iterations has doubled.
    """

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother
        self.next_restart = 0

    def __call__(self, iteration: int, position: np.ndarray, smoothed: EStep) -> np.ndarray:
        local = smoothed.local
        if local.gap > _FAR * len(position):
            self.next_restart = 0
            return maximize(functools.partial(self.smoother.expected, smoothed.hidden), position)[0]
        if iteration >= self.next_restart:
            self.next_restart = 2 * iteration
            self.basis = local.basis
            self.state = _ADAM.init(np.zeros(len(position)))
        before = np.asarray(_ADAM.get_params(self.state))
        self.state = _adam_update(-local.gradient @ self.basis, self.state)
        step = np.asarray(_ADAM.get_params(self.state)) - before
        return position + _STEP * gain(iteration) * self.basis @ step
