"""Every association of a few measurements, with its exact probability. No code is shared with the package."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import stats


def _survivors(chances):
    """Every subset of targets that survives, with its probability."""
    for lives in itertools.product([True, False], repeat=len(chances)):
        probability = np.prod([p if live else 1 - p for p, live in zip(chances.values(), lives, strict=True)])
        if probability > 0:
            yield frozenset(itertools.compress(chances, lives)), probability


def sightings_prior(times, birth, clutter, survival=lambda gap: 1.0):
    """{(labels, live targets at the end): probability}, for sorted times."""
    states = {((), frozenset()): 1.0}
    for row, time in enumerate(times):
        following = defaultdict(float)
        for (labels, live), before in states.items():
            last = {label: times[i] for i, label in enumerate(labels)}
            chances = {j: survival(time - last[j]) / survival(times[row - 1] - last[j]) for j in live}
            for alive, probability in _survivors(chances):
                options = {0: (1 - birth) * clutter, max(labels, default=0) + 1: birth}
                options |= {j: (1 - birth) * (1 - clutter) / len(alive) for j in alive}
                for label, weight in options.items():
                    share = before * probability * weight / sum(options.values())
                    following[(*labels, label), (alive | {label}) - {0}] += share
        states = {state: probability for state, probability in following.items() if probability > 0}
    return states


def scans_prior(sizes, detection, birth, clutter, survival):
    """The same for scans of the given sizes, as the weight of a set of measurements."""
    states = {((), frozenset()): 1.0}
    for size in sizes:
        following = defaultdict(float)
        for (labels, live), before in states.items():
            for alive, probability in _survivors(dict.fromkeys(live, survival)):
                for origins in itertools.product([0, "new", *alive], repeat=size):
                    seen = [j for j in origins if j in alive]
                    if len(set(seen)) < len(seen):
                        continue
                    weight = (
                        np.exp(-birth - clutter) * birth ** origins.count("new") * clutter ** origins.count(0)
                    )
                    weight *= detection ** len(seen) * (1 - detection) ** (len(alive) - len(seen))
                    fresh = itertools.count(max(labels, default=0) + 1)
                    new = [next(fresh) if origin == "new" else origin for origin in origins]
                    following[(*labels, *new), (alive | set(new)) - {0}] += before * probability * weight
        states = {state: probability for state, probability in following.items() if probability > 0}
    return states


def log_walk_density(times, y, walk, noise):
    """One track of a random walk that is born as N(0, 25), for a grid of `walk` at once."""
    elapsed = np.minimum.outer(times, times) - times[0]
    cov = 25.0 + np.multiply.outer(np.square(walk), elapsed) + noise**2 * np.eye(len(y))
    distance = np.linalg.solve(cov, y[:, None])[..., 0] @ y
    return -0.5 * (distance + np.linalg.slogdet(2 * np.pi * cov)[1])


class Enumerated:
    """The joint density of every association and the data, on a grid of `walk` if that is an array."""

    def __init__(self, prior, times, y, walk=0.5, noise=0.6):
        self.labels = np.array([labels for labels, _ in prior])
        self.num_live = np.array([len(live) for _, live in prior])
        tracks = {}

        def log_density(labels):
            total = (labels == 0).sum() * stats.uniform.logpdf(0, -20, 40) + 0 * walk
            for label in range(1, labels.max() + 1):
                rows = tuple(np.flatnonzero(labels == label))
                if rows not in tracks:
                    tracks[rows] = log_walk_density(times[list(rows)], y[list(rows)], walk, noise)
                total = total + tracks[rows]
            return total

        self.joint = np.array(
            [p * np.exp(log_density(row)) for p, row in zip(prior.values(), self.labels, strict=True)]
        )
        self.log_likelihood = np.log(self.joint.sum(0))

    def expect(self, values, prior_weights=1.0):
        weights = (self.joint * prior_weights).reshape(len(self.labels), -1).sum(1)
        return np.average(values, axis=0, weights=weights)


def features(labels):
    """What is compared of labels (..., M): which rows are clutter, which pairs match, and the count."""
    labels = np.asarray(labels)
    first, second = np.triu_indices(labels.shape[-1], 1)
    together = (labels[..., first] == labels[..., second]) & (labels[..., first] > 0)
    return np.concatenate([labels == 0, together, labels.max(-1, keepdims=True)], -1).astype(float)
