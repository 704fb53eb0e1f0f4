"""Maximum likelihood by gradients."""

import functools

import jax
import numpy as np
from jax import Array
from numpyro.optim import Adam

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.learning.convergence import Convergence, resolution
from numpyro_smc.learning.estep.smoothers import EStep, Failure, Smoother, checked_run, gain, smoother_for
from numpyro_smc.learning.learner import Estimation, Termination
from numpyro_smc.learning.likelihood import EXACT_TOLERANCE, LikelihoodLearner
from numpyro_smc.learning.optimization import Local, differentiate, maximize
from numpyro_smc.learning.problem import Problem, log_prior_at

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

    def _learn(self, fit: Estimation) -> Termination:
        algorithm = fit.algorithm
        problem = fit.problem
        if fit.is_random:
            smoother = fit.smoother(smoother_for(algorithm), self.num_samples)
            return self._iterate_with_noise(fit, smoother, _Ascent(smoother))

        start = fit.start.position

        def objective(position: np.ndarray) -> Local:
            return Local.of(_objective(problem, algorithm, position))

        def record(position: np.ndarray, local: Local) -> None:
            log_prior = float(log_prior_at(problem, position)) if self.use_prior else 0.0
            fit.record(position, log_likelihood=local.value - log_prior)

        if not objective(start).is_finite:
            # If the filter itself fails, this raises with its own account of why.
            checked_run(lambda: algorithm.filter(problem.at(start), fit.key), repeats_warnings=False)
            raise Failure("The prior, or a derivative of the log-likelihood, is not finite.")
        tolerance = self.tolerance or EXACT_TOLERANCE
        position, top = maximize(
            objective, start, tolerance=tolerance, max_iterations=self.max_iterations, on_step=record
        )
        convergence = Convergence(top.gap if top.is_peaked else np.inf, top)
        return self._termination(fit, convergence, tolerance + resolution(position, top))


@jax.jit
def _objective(problem: Problem, algorithm: Algorithm, position: Array) -> Array:
    """Return the log-likelihood plus any log-prior, with its derivatives, packed for `Local.of`."""

    def objective(at: Array) -> Array:
        model = problem.at(at)
        return algorithm.log_likelihood(model, jax.random.key(0)) + problem.log_prior(model)

    return differentiate(objective, position, problem.is_forward)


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
