"""Linear Gaussian models in the idioms that people use, and their exact answers from NumPyro's density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

T = 12
PARAMS = {"s": 0.6}
DAYS = np.array([7, 0, 3, 3, 11, 8, 3, 5, 10])


def scale():
    return sample("s", dist.HalfNormal(1.0))


def noise(name, *shape):
    return sample(name, dist.Normal().expand(shape))


def observe(mean, name="y"):
    sample(name, dist.Normal(mean, 0.8), obs=np.random.default_rng(len(name)).normal(size=jnp.shape(mean)))


def chain(name, s, length=T, start=0.0):
    return scan(lambda x, _: (sample(name, dist.Normal(0.8 * x, s)),) * 2, start, None, length=length)


def exact(model, *args, params=PARAMS):
    """The log-likelihood, and each latent site's posterior mean and sd: the log-density is quadratic."""

    def start(site):
        is_latent = site["type"] == "sample" and not site["is_observed"]
        return params.get(site["name"], jnp.zeros(site["fn"].shape())) if is_latent else None

    def shapes():
        sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=start)).get_trace(
            *args
        )
        return {n: s["value"] for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}

    latent = {name: np.zeros(kind.shape, "float32") for name, kind in jax.eval_shape(shapes).items()}
    zero, unravel = ravel_pytree({name: latent[name] for name in latent if name not in params})

    def density(point):
        total, sites = log_density(model, args, {}, params | unravel(point))
        return total - sum(sites[name]["fn"].log_prob(params[name]).sum() for name in params)

    found = jax.jit(lambda point: (density(point), jax.grad(density)(point), jax.hessian(density)(point)))(
        zero
    )
    value, slope, curvature = (np.asarray(part, float) for part in found)
    covariance = np.linalg.inv(-curvature)
    log_volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return (
        value + slope @ covariance @ slope / 2 + log_volume,
        unravel(covariance @ slope),
        unravel(np.diag(covariance) ** 0.5),
    )


def recorded_sum():
    s = scale()
    with plate("day", T):
        observe(numpyro.deterministic("level", 1.5 + s * jnp.cumsum(sample("z", dist.Normal()))))


def first_and_steps():
    s = scale()
    slope = jnp.cumsum(0.2 * noise("bend", T - 1))
    steps = jnp.concatenate([sample("first", dist.Normal(1.0, 2.0))[None], slope + s * noise("z", T - 1)])
    level = numpyro.deterministic("level", steps.cumsum())
    numpyro.deterministic("centred", level - level.mean())
    observe(level)


def time_last():
    walks = jnp.cumsum(scale() * noise("z", 2, T), -1)
    observe(jnp.einsum("ij,jt->ti", jnp.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]]), walks))


def unsorted_polls():
    level = jnp.pad(jnp.cumsum(scale() * noise("z", T - 1)), (1, 0))
    observe(level[DAYS] + 0.3 * noise("house", len(DAYS)))
    observe(level.reshape(-1, 3).mean(1), "census")


def weekly_and_daily():
    weekly = jnp.repeat(jnp.cumsum(scale() * noise("w", 6)), 3)[:-2]
    observe(weekly + chain("x", 0.5, 16)[1])


def delays():
    s = scale()
    observe(jnp.convolve(jnp.cumsum(s * noise("z", T)), jnp.array([0.5, s, 0.2]))[:T])


def scan_feeds_scan():
    s = scale()
    drift = jax.lax.scan(lambda x, z: (0.5 * x + s * z,) * 2, 0.0, noise("z", T))[1]
    level = jax.lax.scan(lambda x, t: (x + drift[t],) * 2, sample("x0", dist.Normal()), jnp.arange(T))[1]
    observe(jnp.diff(level))


def noise_into_the_step():
    level = jnp.cumsum(scale() * noise("z", T))

    def step(x, row):
        x = sample("x", dist.Normal(0.5 * x + level[row[0]]))
        sample("y", dist.Normal(x), obs=row[1])
        return x, None

    scan(step, 0.0, (jnp.arange(T), jnp.linspace(-1, 1, T)))


def one_scan_after_another():
    s = scale()
    last, past = chain("x", s, 8)
    observe(past)
    sample("future", dist.Normal(chain("ahead", s, 4, last)[1]))


def random_walks():
    observe(sample("x", dist.GaussianRandomWalk(scale() * jnp.array([1.0, 2.0]), T)).T)


def state_space():
    moves, root = jnp.array([[1.0, 0.1], [0.0, 0.8]]), jnp.array([[1.0, 0.0], [0.5, 1.0]])
    observe(sample("x", dist.GaussianStateSpace(T, moves, scale_tril=scale() * root))[:, 0])


def flat_with_factors():
    s, x = scale(), sample("x", dist.ImproperUniform(dist.constraints.real, (), (T,)))
    numpyro.factor("start", -0.5 * jnp.sum(x[:2] ** 2))
    numpyro.factor("moves", dist.Normal(1.1 * x[1:-1] - 0.4 * x[:-2], s).log_prob(x[2:]).sum())
    with handlers.mask(mask=np.arange(T) % 4 != 1):
        observe(x)


def python_loop():
    s, x, path = scale(), 0.5, []
    for t in range(T):
        x = numpyro.deterministic(f"x_{t}", 0.9 * x + s * t / T + s * sample(f"z_{t}", dist.Normal()))
        path.append(x)
        if t % 5 != 2:
            sample(f"y_{t}", dist.Normal(x), obs=np.cos(t))
    observe(jnp.stack(path)[::3], "checks")


def triangular_matrix():
    s, lags = scale(), np.subtract.outer(np.arange(T), np.arange(T))
    observe(jnp.tril(s ** np.abs(lags)) @ noise("z", T))


def backwards():
    observe(jnp.cumsum(scale() * noise("z", T)[::-1])[::-1])


def since_the_start():
    level = jnp.cumsum(scale() * noise("z", T))
    observe(jnp.where(jnp.arange(T) > 0, jnp.roll(level, 1), 0.0) + level - 0.5 * level[0])
    observe(jax.ops.segment_sum(level, np.arange(T) // 5, 3), "totals")


def loop_over_noise():
    steps, x = scale() * noise("z", T), jnp.zeros(T)
    for t in range(1, T):
        x = x.at[t].set(0.8 * x[t - 1] + steps[t])
        sample(f"y_{t}", dist.Normal(x[t]), obs=np.cos(t))
    observe(x[DAYS], "polls")


def observed_start():
    s, start = scale(), sample("start", dist.Normal(1.0, 2.0))
    observe(jnp.append(start, chain("x", s, T - 1, start)[1]))


def padded_at_the_edge():
    level = jnp.pad(jnp.cumsum(scale() * noise("z", T)), (2, 0), mode="edge")
    observe(jnp.convolve(level, jnp.ones(3) / 3, "valid"))
    numpyro.deterministic("none", level[len(level) :])


def delay_after_delay():
    s = scale()
    kernels = jnp.array([[0.5, s, 0.2], [0.6, 0.4, 0.0]])
    level = jnp.cumsum(s * noise("z", T))
    observe(jax.lax.scan(lambda x, kernel: (jnp.convolve(x, kernel)[:T], None), level, kernels)[0])


def loop_over_lags():
    padded = jnp.pad(jnp.cumsum(scale() * noise("z", T)), (3, 0))

    def add(lag, total):
        return total + 0.5**lag * jax.lax.dynamic_slice(padded, (3 - lag,), (T,))

    observe(jax.lax.fori_loop(0, 4, add, jnp.zeros(T)))


def loop_fills_an_array():
    steps = scale() * noise("z", T)
    observe(jax.lax.fori_loop(1, T, lambda t, x: x.at[t].set(0.8 * x[t - 1] + steps[t]), steps))


def loop_over_series():
    observe(jax.lax.map(jnp.cumsum, scale() * noise("z", 3, T)))


class ScannedWalk(dist.Distribution):
    support = dist.constraints.real_vector
    pytree_data_fields = ("scale",)

    def __init__(self, scale, length=T):
        self.scale = scale
        super().__init__(event_shape=(length,))

    def sample(self, key, sample_shape=()):
        steps = self.scale * jax.random.normal(key, self.event_shape)
        return scan(lambda x, step: (x + step, x + step), 0.0, steps)[1]

    def log_prob(self, value):
        return dist.Normal(0.0, self.scale).log_prob(jnp.diff(value, prepend=0.0)).sum()


def sampled_by_a_scan():
    with handlers.scope(prefix="trend"):
        level = sample("x", ScannedWalk(0.6))
    observe(scale() * level)


def weighted_terms(name, s, is_start):
    """Walks that lie end to end. The step into the very first element wraps round, and has no weight."""
    x = sample(name, dist.ImproperUniform(dist.constraints.real, (), is_start.shape))
    start = dist.Normal(0.0, 2.0).log_prob(x)
    step = dist.Normal(jnp.roll(x, 1), s).log_prob(x)
    numpyro.factor(f"{name}_prior", jnp.sum(is_start * start + (1 - is_start) * step))
    return x


def terms_by_weights():
    level = weighted_terms("x", scale(), (np.arange(2 * T) % T == 0).astype(float))
    observe(level[:T] - 0.5 * level[T:])


def terms_by_choice():
    s, x = scale(), sample("x", dist.ImproperUniform(dist.constraints.real, (), (T,)))
    steps = dist.Normal(jnp.roll(x, 1), s).log_prob(x)
    numpyro.factor("prior", jnp.where(np.arange(T) > 0, steps, dist.Normal().log_prob(x)).sum())
    observe(x)


def affine_noise(name, s, *shape):
    moves = [dist.transforms.AffineTransform(0.1, -s), dist.transforms.AffineTransform(0.2, 0.9)]
    return sample(name, dist.TransformedDistribution(dist.Normal(0.3, 1.5), moves).expand(shape))


def affine_transforms():
    s = scale()
    moves = [
        dist.transforms.LowerCholeskyAffine(jnp.array([0.1, 0.0]), jnp.array([[1.0, 0.0], [0.5, 0.7]])),
        dist.transforms.AffineTransform(0.0, jnp.array([s, -0.4])),
    ]
    with plate("day", T):
        pairs = sample("w", dist.TransformedDistribution(dist.Normal().expand([2]).to_event(1), moves))
    observe(pairs.cumsum(0) + affine_noise("z", s, T).cumsum()[:, None])


def unread_paths():
    s = scale()
    noise("spare", T - 1)
    noise("longer", 3 * T)
    sample("walk", dist.GaussianRandomWalk(s, T))
    observe(jnp.cumsum(s * noise("z", T))[np.tile(np.arange(T), 4)])


# A long table of three series, in no order, with rows left out and rows repeated.
GROUP, TIME = np.divmod(np.random.default_rng(1).integers(3 * T, size=4 * T), T)


def ragged_table():
    level = jnp.pad(jnp.cumsum(scale() * noise("z", 3, T - 1), 1), ((0, 0), (1, 0)))
    observe(level[GROUP, TIME] + 0.3 * noise("own", len(TIME)))


def scan_into_a_table():
    observe(chain("x", scale(), start=jnp.zeros(3))[1][TIME, GROUP])


def series_with_two_clocks():
    slow = jnp.repeat(jnp.cumsum(scale() * noise("w", 6, 3), 0), 3, axis=0)
    observe(slow + 0.4 * jnp.cumsum(noise("z", 18, 3), 0))


def shared_shocks():
    level = jnp.cumsum(scale() * noise("z", T, 3), 0)
    observe(level[TIME, GROUP] + 0.2 * noise("years", T)[TIME])


def shocks_and_noise_in_a_sorted_table():
    time, group = np.divmod(np.arange(3 * T), 3)
    level = jnp.cumsum(scale() * noise("z", T, 3), 0)
    observe(level[time, group] + 0.2 * noise("years", T)[time] + 0.3 * noise("own", 3 * T))


def reshaped_walks():
    level = jnp.cumsum(scale() * noise("z", 3 * T).reshape(3, T), 1)
    observe(level[0] - level[1] + 0.5 * level[2])


def gated_walks():
    def join(early, late):
        return early[0] * late[0], early[1] * late[0] + late[1]

    s = scale()
    gates = s * (np.arange(40) % 20 > 0)
    level = jax.lax.associative_scan(join, (gates, 0.5 * noise("z", 40)))[1]
    observe(level[:20] - level[20:])


# Each with its number of steps, and of independent series.
STRUCTURED = {
    delay_after_delay: (T, 1),
    loop_over_lags: (T, 1),
    loop_fills_an_array: (T, 1),
    loop_over_series: (T, 3),
    sampled_by_a_scan: (T, 1),
    terms_by_weights: (T, 1),
    terms_by_choice: (T, 1),
    affine_transforms: (T, 1),
    unread_paths: (T, 1),
    ragged_table: (T - 1, 3),
    scan_into_a_table: (T, 3),
    series_with_two_clocks: (18, 3),
    shared_shocks: (T, 1),
    shocks_and_noise_in_a_sorted_table: (T, 1),
    reshaped_walks: (T, 1),
    gated_walks: (20, 1),
}
IDIOMS = [
    *(recorded_sum, first_and_steps, time_last, unsorted_polls, weekly_and_daily, delays, scan_feeds_scan),
    *(noise_into_the_step, one_scan_after_another, random_walks, state_space, flat_with_factors, python_loop),
    *(triangular_matrix, backwards, since_the_start, loop_over_noise, observed_start, padded_at_the_edge),
    *STRUCTURED,
]
