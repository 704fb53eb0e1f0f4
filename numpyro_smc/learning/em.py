"""Maximum likelihood by expectation-maximisation.

With hidden variables x and data y, each iteration sets the parameters theta to the maximum of

    Q(theta) = E[log p(x, y | theta) | y, the present parameters].

`estep/` computes the expectation, and `optimization.py` finds the maximum.
"""

import functools

import numpy as np

from numpyro_smc.learning.convergence import Convergence, gap_by_values, judge_exactly, resolution
from numpyro_smc.learning.estep.smoothers import EStep, Smoother, smoother_for
from numpyro_smc.learning.learner import Estimation, Termination
from numpyro_smc.learning.likelihood import EXACT_TOLERANCE, LikelihoodLearner, Update
from numpyro_smc.learning.optimization import maximize, precision

_APPROXIMATE_TOLERANCE = 0.1  # The filter and its smoother approximate differently, so their maxima differ.
_ROUNDINGS = 16  # A log-likelihood is a long sum, so it is trusted only to so many times the precision.
_NOT_LINEAR = (
    "The model is not linear and Gaussian, so the E-step is approximate and need not raise the likelihood. "
    "Use smc.MaximumLikelihood with this filter, or EM with filter=smc.SIR(num_particles=1000)."
)


class EM(LikelihoodLearner):
    """Estimates parameters by expectation-maximisation, when `run(rng_key, *args, **kwargs)` is called.

    The M-step maximises the expected complete-data log-likelihood to rounding, by automatic
    differentiation. For a model that is linear in its parameters it thus equals the closed form.

    :param model: a NumPyro time-series function. Its parameters are its `numpyro.param` sites and the
        `sample` sites before the scan, apart from the initial state. They keep to their constraints.
    :param filter: a filter with no model, which chooses the E-step. A `GaussianFilter` uses the sigma points
        of its smoother, which are exact for a linear-Gaussian model. A `DiscreteFilter` is exact, as in Baum
        and Welch's algorithm. `ConditionalPF` gives stochastic-approximation EM, which has no bias from a
        small `num_particles`. Any other draws paths from a particle smoother. By default the filter is chosen
        as by `AutoFilter`, without `TwistedPF`. That choice, and `SIR`, filter independent series apart.
    :param init_params: where to start. Parameters that it leaves out start at a param's own initial value or
        a prior's median, unless a search across their priors finds a higher peak.
    :param params: values for sites that are not to be estimated.
    :param initial_state: the sites before the scan that are integrated out, chosen by default as for `SIR`.
    :param use_prior: whether to add the priors' log-densities, with no Jacobian, for the posterior's mode.
    :param tolerance: the run has converged when its log-likelihood is this close to a local maximum. By
        default 1e-6, and 0.1 for particles, where the gap is a bound that includes Monte Carlo error.
        Sigma points on a nonlinear model must come this close to their fixed point, and within 0.1 of the
        maximum of the filter's likelihood.
    :param max_iterations: the number of iterations after which the run ends with a warning.
    :param num_samples: the number of paths in a random E-step; for `ConditionalPF`, of chains.
    :param progress_bar: whether a run that lasts more than a few seconds shows its progress.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, sections 2.6
    and 4.2.
    """

    def _update(self, smoother: Smoother) -> Update:
        return functools.partial(m_step, smoother)

    def _learn(self, fit: Estimation) -> Termination:
        smoother = fit.smoother(smoother_for(fit.algorithm), self.num_samples)
        if smoother.is_random:
            return self._iterate_with_noise(fit, smoother)
        position = fit.start.position
        iteration = 0
        next_check = 0
        convergence = Convergence(np.inf)
        is_stuck = False
        while True:
            smoothed = smoother.smooth(position)
            fit.record(position, log_likelihood=smoothed.log_likelihood)
            local = smoothed.local
            is_last = is_stuck or iteration == self.max_iterations
            tolerance = (self.tolerance or EXACT_TOLERANCE) + resolution(position, local)
            # The last information measured tells when it is worth measuring again.
            if convergence.observed is not None and convergence.gap < np.inf:
                is_due = convergence.observed._replace(gradient=local.gradient).gap <= tolerance
            else:
                is_due = local.gap <= tolerance and iteration >= next_check
            if is_due or is_last:
                convergence = judge_exactly(smoother, position, local)
                next_check = 2 * iteration
                if convergence.gap <= tolerance or is_last:
                    break
            iteration += 1
            following = m_step(smoother, iteration, position, smoothed)
            is_stuck = np.array_equal(following, position)
            position = following

        if fit.algorithm.approximation(fit.problem.outline):
            return self._approximate_termination(fit, smoother, convergence, tolerance)
        return self._termination(fit, convergence, tolerance)

    def _approximate_termination(
        self, fit: Estimation, smoother: Smoother, convergence: Convergence, tolerance: float
    ) -> Termination:
        """Judge the end by the filter's own likelihood, because an approximate E-step need not climb."""
        heights = [sum(row.figures.values()) for row in fit.rows]
        allowed = max(tolerance, _APPROXIMATE_TOLERANCE) + _ROUNDINGS * precision() * abs(heights[-1])
        count = f"After {len(heights) - 1} iterations"
        best = int(np.argmax(heights))
        if heights[best] - heights[-1] > allowed:
            return Termination(
                False,
                f"{count} the log-likelihood has fallen to {heights[-1]:.6g}, from {heights[best]:.6g} at "
                f"iteration {best}. {_NOT_LINEAR}",
            )
        if convergence.observed is None or convergence.gap == np.inf:
            return self._termination(fit, convergence, tolerance)
        if convergence.gap > tolerance:
            return Termination(False, f"{count} it has not reached a fixed point. {_NOT_LINEAR}")
        gap = gap_by_values(smoother, fit.rows[-1].position, convergence.observed)
        state = (
            f"{count} it is at a fixed point, where the filter's approximate log-likelihood is about "
            f"{gap:.2g} below its maximum."
        )
        return Termination(True, state) if gap <= allowed else Termination(False, f"{state} {_NOT_LINEAR}")


def m_step(smoother: Smoother, iteration: int, position: np.ndarray, smoothed: EStep) -> np.ndarray:
    """Return the position at which the expectation of an E-step is highest."""
    hidden = smoother.remember(smoothed.hidden, iteration)
    best, _ = maximize(functools.partial(smoother.expected, hidden), position)
    return best
