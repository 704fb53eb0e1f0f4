"""Exact answers in NumPy and SciPy, which share no code with the package."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats


class Gaussian(NamedTuple):
    log_likelihood: float
    filter_mean: np.ndarray  # (T, d)
    filter_cov: np.ndarray
    smooth_mean: np.ndarray  # (T + 1, d), with the initial state first
    smooth_cov: np.ndarray


def kalman(y, F, Q, H, R, m0, P0):
    """Kalman filter and Rauch-Tung-Striebel smoother, leaving out the NaN elements of y."""
    F, Q, H, R, P0 = (np.atleast_2d(np.asarray(a, float)) for a in (F, Q, H, R, P0))
    means, covs, log_likelihood = [np.atleast_1d(np.asarray(m0, float))], [P0], 0.0
    for row in np.asarray(y, float).reshape(len(y), -1):
        mean, cov, seen = F @ means[-1], F @ covs[-1] @ F.T + Q, ~np.isnan(row)
        if seen.any():
            C = H[seen]
            S = C @ cov @ C.T + R[np.ix_(seen, seen)]
            log_likelihood += stats.multivariate_normal.logpdf(row[seen], C @ mean, S)
            gain = cov @ C.T @ np.linalg.inv(S)
            mean, cov = mean + gain @ (row[seen] - C @ mean), cov - gain @ S @ gain.T
        means.append(mean)
        covs.append(cov)
    smooth_mean, smooth_cov = np.array(means), np.array(covs)
    for t in reversed(range(len(y))):
        ahead = F @ covs[t] @ F.T + Q
        gain = covs[t] @ F.T @ np.linalg.pinv(ahead)
        smooth_mean[t] += gain @ (smooth_mean[t + 1] - F @ means[t])
        smooth_cov[t] += gain @ (smooth_cov[t + 1] - ahead) @ gain.T
    return Gaussian(log_likelihood, np.array(means[1:]), np.array(covs[1:]), smooth_mean, smooth_cov)


def regression(y, F, G, H, noise, start):
    """The log-likelihood, and each state's mean and factor, from the regression of y on all the noise."""
    y, F, G, H, noise, start = (np.float64(part) for part in (y, F, G, H, noise, start))
    sources = linalg.block_diag(start * np.eye(len(F)), *[G] * len(y)).reshape(len(y) + 1, len(F), -1)
    states = [sources[0]]
    for source in sources[1:]:
        states.append(F @ states[-1] + source)
    states = np.array(states[1:])
    left, values, right = np.linalg.svd((H @ states).reshape(y.size, -1) / noise)
    data, widths = left.T @ y.ravel() / noise, np.hypot(1, np.pad(values, (0, len(right) - len(values))))
    log_likelihood = stats.norm.logpdf(data, 0, widths[: y.size]).sum() - y.size * np.log(noise)
    mean = right[: y.size].T @ (data * values / widths[: y.size] ** 2)
    return log_likelihood, states @ mean, states @ right.T / widths


def ar1(y, phi=0.8, q=0.7, r=1.0):
    return kalman(y, phi, q**2, 1.0, r**2, 0.0, 1.0)


def local_level_log_likelihood(y, q, r, m0, s0):
    """For whole grids of q and r at once."""
    mean, variance, log_likelihood = m0, s0**2, 0.0
    for value in y:
        variance = variance + q**2
        log_likelihood = log_likelihood + stats.norm.logpdf(value, mean, np.sqrt(variance + r**2))
        gain = variance / (variance + r**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return log_likelihood


def grid_moments(values, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def hidden_markov(initial, transition, likelihoods):
    """Log-likelihood, filtering (T, K) and smoothing (T + 1, K) probabilities. It serves for grids too."""
    forward, log_likelihood = [np.asarray(initial, float)], 0.0
    transitions = np.broadcast_to(transition, (len(likelihoods), len(initial), len(initial)))
    for transition, likelihood in zip(transitions, likelihoods, strict=True):
        joint = forward[-1] @ transition * likelihood
        log_likelihood += np.log(joint.sum())
        forward.append(joint / joint.sum())
    backward = [np.ones(len(initial))]
    for transition, likelihood in zip(transitions[::-1], likelihoods[::-1], strict=True):
        message = transition @ (likelihood * backward[0])
        backward.insert(0, message / message.max())
    smooth = np.array(forward) * np.array(backward)
    return log_likelihood, np.array(forward[1:]), smooth / smooth.sum(1, keepdims=True)


def enumerate_paths(initial, transition, likelihoods):
    """Every path (K^(T+1), T + 1) in counting order, and its posterior probability."""
    paths = np.array(list(itertools.product(range(len(initial)), repeat=len(likelihoods) + 1)))
    joint = np.asarray(initial)[paths[:, 0]]
    for t, likelihood in enumerate(likelihoods):
        joint = joint * transition[paths[:, t], paths[:, t + 1]] * likelihood[paths[:, t + 1]]
    return paths, joint / joint.sum()


def innovations(y, mean, cov):
    """A Gaussian vector's elements, each standardised given those before it, with NaN at the gaps."""
    flat = np.ravel(y).astype(float)
    seen = ~np.isnan(flat)
    flat[seen] = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(seen, seen)]), (flat - np.ravel(mean))[seen])
    return flat.reshape(np.shape(y))


def predictive_tails(initial, transition, laws, y):
    """P(Y < y) and P(Y > y), both (T, e), given the earlier rows and elements, for a chain or a grid.

    :param laws: for each element of a row, SciPy's distribution with a parameter for each state.
    """
    weights, y = np.asarray(initial, float), np.reshape(y, (len(y), -1))
    below, above = np.full((2, *y.shape), np.nan)
    for t, row in enumerate(y):
        weights = weights @ transition
        for j in np.flatnonzero(~np.isnan(row)):
            is_count = hasattr(laws[j], "pmf")
            weights = weights / weights.sum()
            below[t, j], above[t, j] = weights @ laws[j].cdf(row[j] - is_count), weights @ laws[j].sf(row[j])
            weights = weights * (laws[j].pmf if is_count else laws[j].pdf)(row[j])
    return below, above
