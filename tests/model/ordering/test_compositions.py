"""Random models, composed from the idioms: each is right, or it looks ahead and is refused or warns."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests.checks import KEY
from tests.model.ordering.idioms import (
    PARAMS,
    ScannedWalk,
    affine_noise,
    chain,
    exact,
    noise,
    observe,
    scale,
    weighted_terms,
)

LENGTH = 14


def numbered(name, s):
    path = [0.0]
    for t in range(LENGTH):
        path.append(sample(f"{name}_{t}", dist.Normal(0.9 * path[-1], s)))
    return jnp.stack(path[1:])


def started(name, s):
    return jnp.append(sample(f"{name}_first", dist.Normal(1.0)), s * noise(name, LENGTH - 1)).cumsum()


def recursion(x, s):
    return jax.lax.scan(lambda last, new: (0.5 * last + s * new,) * 2, 0.2, x)[1]


def scaled(x, name):
    handlers.scale(observe, 0.5)(x, name)


def sub_steps(name, s):
    """Stock NumPyro cannot score nested scans, so the exact answer comes from `flat_sub_steps`."""

    def step(x, _):
        x, _ = chain(name, s, 2, x)
        return x, x

    return scan(step, 0.0, None, length=LENGTH)[1]


def flat_sub_steps(name, s):
    return chain(name, s, 2 * LENGTH)[1][1::2]


def with_unread(name, s):
    noise(f"spare {name}", LENGTH)
    return jnp.cumsum(s * noise(name, LENGTH))


def delayed(x, s):
    kernels = jnp.array([[s, 0.3], [0.5, 0.5]])
    return jax.lax.scan(lambda x, kernel: (jnp.convolve(x, kernel)[: len(x)], None), x, kernels)[0]


PATHS = [
    lambda name, s: jnp.cumsum(s * noise(name, LENGTH)),
    lambda name, s: jnp.einsum("it,i->t", noise(name, 2, LENGTH).cumsum(1), jnp.array([s, 0.3])),
    lambda name, s: recursion(noise(name, LENGTH), s),
    lambda name, s: chain(name, s, LENGTH)[1],
    lambda name, s: sample(name, dist.GaussianRandomWalk(s, LENGTH)),
    lambda name, s: jnp.repeat(jnp.cumsum(s * noise(name, LENGTH // 2)), 2),
    numbered,
    started,
    sub_steps,
    with_unread,
    lambda name, s: sample(name, ScannedWalk(s, LENGTH)),
    lambda name, s: weighted_terms(name, s, (np.arange(LENGTH) == 0).astype(float)),
    lambda name, s: affine_noise(name, s, LENGTH).cumsum(),
    lambda name, s: s * noise(name, LENGTH),
    lambda name, s: jnp.array([s, -0.5]) @ noise(name, 2 * LENGTH).reshape(2, -1).cumsum(1),
]
CAUSAL = [
    recursion,
    delayed,
    lambda x, s: jax.lax.fori_loop(1, len(x), lambda t, x: x.at[t].add(s * x[t - 1]), x),
    lambda x, s: 0.3 * jnp.cumsum(x),
    lambda x, s: jnp.diff(x, prepend=s),
    lambda x, s: jnp.pad(x, (2, 0))[:-2] + s * x,
    lambda x, s: jnp.convolve(x, jnp.array([s, 0.3, -0.2]))[: len(x)],
    lambda x, s: jnp.convolve(x, jnp.array([s, 0.3, -0.2]), "same"),
    lambda x, s: jnp.where(np.arange(len(x)) % 3 == 0, s, x),
    lambda x, s: x.at[3].set(s).at[5:8].add(x[4:7]),
    lambda x, s: jnp.stack([x, s * x], 1) @ jnp.array([1.0, -0.5]),
    lambda x, s: numpyro.deterministic(f"record {len(x)}", x + jnp.linspace(0, s, len(x)))[1:],
]
AHEAD = [
    lambda x, s: x - x.mean(),
    lambda x, s: x - s * x[-1],
    lambda x, s: x + s * x[::-1],
    lambda x, s: jnp.roll(x, 2),
    lambda x, s: jnp.cumsum(x[::-1])[::-1] * 0.2,
]
OBSERVERS = [
    observe,
    lambda x, name: observe(x[np.random.default_rng(0).integers(len(x), size=15)], name),
    lambda x, name: observe(x[:10].reshape(5, 2).sum(1), name),
    lambda x, name: observe(jnp.outer(jnp.array([1.0, 0.5]), x), name),
    lambda x, name: handlers.mask(observe, np.arange(len(x)) % 4 > 0)(x, name),
    scaled,
    lambda x, name: sample(name, dist.Normal(x).to_event(1), obs=np.ones(len(x))),
]


def composed(seed):
    """A model, whether it looks ahead, and whether it scales a density."""
    generator = np.random.default_rng(seed)

    def some(options, most):
        return [options[i] for i in generator.integers(len(options), size=generator.integers(most) + 1)]

    paths, changes, observers = some(PATHS, 2), some(CAUSAL, 3), some(OBSERVERS, 2)
    if looks_ahead := seed % 4 == 3:
        changes.insert(generator.integers(len(changes) + 1), *some(AHEAD, 1))

    def model(is_stock=False):
        s = scale()
        own = [flat_sub_steps if is_stock and path is sub_steps else path for path in paths]
        x = sum(path(name, s) for path, name in zip(own, "ab", strict=False))
        for change in changes:
            x = change(x, s)
        for observer, name in zip(observers, ("y", "other"), strict=False):
            observer(x, name)

    return model, looks_ahead, scaled in observers


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=pytest.mark.exact if seed < 4 else pytest.mark.slow) for seed in range(96)],
)
def test_composed_model_is_right_or_refused(seed):
    model, looks_ahead, is_scaled = composed(seed)
    # The Kalman filter refuses a scaled density. One twisted particle is as exact.
    pf = (
        smc.TwistedPF(model, num_particles=1, params=PARAMS)
        if is_scaled
        else smc.GaussianFilter(model, params=PARAMS)
    )
    try:
        found = pf.log_likelihood(KEY)
    except smc.ModelError as error:
        assert looks_ahead and "reads the whole path" in str(error), error
    except smc.SMCWarning as warning:
        assert looks_ahead and "counts as a parameter" in str(warning), warning
    else:
        np.testing.assert_allclose(found, exact(model, True)[0], rtol=2e-4, atol=2e-3)
