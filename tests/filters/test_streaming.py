import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats

import numpyro_smc as smc
from numpyro_smc import draw_missing, forecast
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_mean, compilations, replicate, run_chains
from tests.models import AR1, PARTICLES, Y, ar1, observed_by, plain

KEYS = jax.random.split(KEY, 20)


def in_chunks(pf, key, chunks):
    keys = jax.random.split(key, len(chunks))
    results = [pf.run(keys[0], *chunks[0])]
    for key, chunk in zip(keys[1:], chunks[1:], strict=True):
        results.append(pf.resume(results[-1], key, *chunk))
    return results


def assert_agrees(pf, chunks, log_likelihood, count=1500, **moments):
    """The likelihood, and its product with a last row's mean, are estimated without bias."""

    def estimates(key):
        last = in_chunks(pf, key, chunks)[-1]
        means = {name: last.mean()[name][-1] for name in moments}
        return jnp.exp(last.log_likelihood - log_likelihood), means

    ratio, means = replicate(estimates, count)
    assert ratio.std() / np.sqrt(count) < 0.02
    assert_mean(ratio, 1.0)
    for name, mean in moments.items():
        assert_mean(ratio * (means[name] - mean), 0.0)


def bracketed(y):
    """A counter, and an observation on each side of the scan."""

    def step(carry, y_t):
        x, t = carry
        x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
        numpyro.sample("y", dist.Normal(x + t, 1.0), obs=y_t)
        return (x, t + 1), None

    x0 = numpyro.sample("x0", dist.Normal(0.0, 1.0))
    numpyro.sample("first", dist.Normal(x0, 1.0), obs=1.5)
    (last, _), _ = scan(step, (x0, 0), y)
    numpyro.sample("last", dist.Normal(last, 1.0), obs=-2.0)


@pytest.mark.versions
def test_chunks_agree_with_one_pass():
    truth = exact.kalman(Y[:5], 0.8, 0.49, 1.0, 1.0, 0.75, 0.5)
    mean, variance = truth.filter_mean[-1, 0], truth.filter_cov[-1, 0, 0]
    outside = stats.norm.logpdf(1.5, 0, 2**0.5) + stats.norm.logpdf(-2.0, mean, (variance + 1) ** 0.5)
    y = Y[:5] + np.arange(5)
    closed = mean + variance / (variance + 1) * (-2.0 - mean)
    pf = smc.SIR(bracketed, num_particles=50, store_history=False)
    assert_agrees(pf, [(y[:3],), (y[3:],)], truth.log_likelihood + outside, x=closed)


def lagged(y):
    def step(previous, y_t):
        return numpyro.sample("y", dist.Normal(0.8 * previous, 0.7), obs=y_t), None

    scan(step, 0.0, y)


@pytest.mark.exact
def test_gaps_may_come_and_go_between_chunks():
    y = np.array([0.5, 1.0, 0.7, np.nan, 0.9, 0.2])
    truth = exact.kalman(y, 0.8, 0.49, 1.0, 0.0, 0.0, 0.0)
    chunks = [(y[:2],), (y[2:4],), (y[4:],)]
    assert_agrees(smc.SIR(lagged, num_particles=20), chunks, truth.log_likelihood)


@pytest.mark.exact
def test_counts_may_turn_into_floats():
    def counts(y):
        def step(previous, y_t):
            return numpyro.sample("y", dist.Poisson(1 + previous / 2), obs=y_t), None

        scan(step, 0, y)

    unseen = np.arange(40)
    likelihood = stats.poisson.pmf([2, 4], [1, 2]).prod()
    likelihood *= stats.poisson.pmf(unseen, 3) @ stats.poisson.pmf(1, 1 + unseen / 2)
    chunks = [(np.array([2, 4]),), (np.array([np.nan, 1]),)]
    pf = smc.SIR(counts, num_particles=20)
    assert_agrees(pf, chunks, np.log(likelihood))
    draws = forecast(KEY, pf.run(KEY, *chunks[0]), np.full(2, np.nan), num_samples=5000)
    assert_mean(draws["y"], [3.0, 2.5])


@pytest.mark.exact
def test_parameters_that_particles_drew_are_kept():
    phi = np.linspace(-1, 1, 201)
    likelihoods = np.exp([exact.ar1(Y[:6], value).log_likelihood for value in phi])
    evidence = np.trapezoid(likelihoods, phi) / 2
    pf = smc.SIR(ar1, num_particles=50, params={"q": 0.7})
    with pytest.warns(smc.SMCWarning, match="phi"):
        mean = np.trapezoid(likelihoods * phi, phi) / 2 / evidence
        assert_agrees(pf, [(Y[:3],), (Y[3:6],)], np.log(evidence), phi=mean)


@pytest.mark.versions
def test_a_stream_compiles_once_and_lets_go_of_the_past():
    pf = smc.SIR(ar1, num_particles=PARTICLES, params=AR1)
    result = pf.resume(pf.run(KEY, Y[:1]), KEYS[1], Y[1:2])
    early = weakref.ref(result.log_weights)
    with compilations() as seen:
        for t in range(2, 6):
            earlier, result = result, pf.resume(result, KEYS[t], Y[t : t + 1])
    gc.collect()
    assert not seen and early() is None
    assert result.particles["x"].shape == (1, PARTICLES)
    np.testing.assert_allclose(
        result.log_likelihood, earlier.log_likelihood + result.step_log_likelihood.sum(), rtol=1e-5
    )


@pytest.mark.exact
def test_a_stream_runs_inside_lax_scan_and_keeps_small_terms():
    pf = smc.SIR(observed_by(lambda x, row: numpyro.factor("f", row)), num_particles=2, store_history=False)
    start = pf.resume(pf.run(KEY, jnp.array([-1e6])), KEY, jnp.zeros(1))
    rows = jnp.full((1000, 1), -0.01, jnp.float32)
    last = jax.lax.scan(lambda result, row: (pf.resume(result, KEY, row), None), start, rows)[0]
    assert abs(last.log_likelihood + 1e6 + 10) < 0.2


@pytest.mark.exact
def test_without_history_the_summaries_are_the_same():
    y = Y[:5] + np.arange(5)
    full, lean = (smc.SIR(bracketed, num_particles=50, store_history=keep).run(KEY, y) for keep in (1, 0))
    for read in (
        lambda r: r.mean()["x"],
        lambda r: r.std()["x"],
        lambda r: r.ess,
        lambda r: r.log_weights[-1],
    ):
        np.testing.assert_allclose(read(lean), read(full), rtol=1e-4, atol=1e-5)
    assert lean.particles["x"].shape == (1, 50)
    for needs_history in (smc.forward_backward, smc.pf_map, smc.to_inference_data, lambda r: r.quantile(0.5)):
        with pytest.raises(ValueError, match="store_history"):
            needs_history(lean)


def timed(make_times):
    inner = observed_by(lambda x, row: numpyro.sample("y", dist.Normal(x + row[0], 1.0), obs=row[1]))
    # As floats, so that all kinds of times share compiled code.
    return lambda y, *rest: inner((1.0 * make_times(y, *rest), y))


def fitted(model, *args):
    pf = smc.SIR(model, num_particles=PARTICLES)
    return pf, pf.run(KEY, *args)


@pytest.mark.parametrize(
    "make_times",
    [lambda y: jnp.arange(len(y)), lambda y: np.arange(len(y)) + 1.0, np.cumsum, lambda y: y - y.mean()],
)
@pytest.mark.parametrize("size", [1, 3])
def test_inputs_that_would_start_afresh_are_refused(make_times, size):
    pf, result = fitted(timed(make_times), Y[:size])
    with pytest.raises(smc.ModelError, match="start afresh"):
        pf.resume(result, KEY, Y[size : 2 * size])
    with pytest.raises(smc.ModelError, match="start afresh"):
        forecast(KEY, result, Y[size : 2 * size])


@pytest.mark.parametrize(
    "relative",
    [
        lambda t: t - t[0],
        lambda t: 1.0 * t - t.min(),
        lambda t: np.diff(t, prepend=t[0]),
        lambda t: t[-1] - t,
    ],
)
def test_times_relative_to_the_chunk_are_refused(relative):
    years = np.arange(1990, 1996)
    pf, result = fitted(timed(lambda y, times: relative(times)), Y[:3], years[:3])
    with pytest.raises(smc.ModelError, match="start afresh"):
        pf.resume(result, KEY, Y[3:6], years[3:])


@pytest.mark.exact
def test_a_gap_in_a_future_covariate_gives_no_plausible_count():
    model = observed_by(lambda x, row: numpyro.sample("y", dist.Poisson(jnp.exp(x + row[0])), obs=row[1]))
    result = smc.SIR(model, num_particles=10).run(KEY, (np.ones(2), np.array([3.0, 1.0])))
    future = np.array([1.0, np.nan, 1.0]), np.full(3, np.nan)
    with pytest.raises(smc.ModelError, match="'y' has NaN or invalid arguments"):
        forecast(KEY, result, future, num_samples=4)
    draws = jax.jit(lambda key: forecast(key, result, future, num_samples=4))(KEY)
    np.testing.assert_array_equal(np.isnan(draws["y"]), [[False, True, True]] * 4)


@pytest.mark.parametrize("size", [1, 3])
def test_a_clock_over_closed_over_data_is_refused(size):
    model = timed(lambda y: np.arange(len(y)))
    result = fitted(lambda: model(Y[:size]))[1]
    with pytest.raises(smc.ModelError, match="start afresh"):
        smc.SIR(lambda: model(Y[size : 2 * size]), num_particles=PARTICLES).resume(result, KEY)


@pytest.mark.exact
def test_time_as_an_argument_is_accepted():
    y, truth = Y[:4] + np.arange(4), exact.ar1(Y[:4]).log_likelihood
    from_start = smc.SIR(timed(lambda y, start: start + jnp.arange(len(y))), num_particles=50)
    assert_agrees(from_start, [(y[:2], 0), (y[2:], 2)], truth)
    with pytest.raises(smc.ModelError, match="start afresh"):
        in_chunks(from_start, KEY, [(y[:2], 0), (y[2:], 0)])
    given = smc.SIR(timed(lambda y, times: times), num_particles=50)
    assert_agrees(given, [(y[:2], np.arange(2)), (y[2:], np.arange(2, 4))], truth)


def indexing(y, length):
    def step(carry, _):
        x = numpyro.sample("x", dist.Normal(0.8 * carry[0], 0.7))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=jnp.asarray(y)[carry[1]])
        return (x, carry[1] + 1), None

    scan(step, (numpyro.sample("x0", dist.Normal()), 0), None, length=length)


def test_data_indexed_by_a_counter_must_be_the_whole_series():
    pf, result = fitted(indexing, Y[:3], 3)
    with pytest.raises(smc.ModelError, match="'y' is not computed as"):
        pf.resume(result, KEY, Y[3:6], 3)
    with pytest.raises(smc.ModelError, match="beyond its end"):
        pf.resume(result, KEY, Y[:3], 3)


@pytest.mark.exact
def test_a_counter_goes_on_through_the_whole_series():
    pf = smc.SIR(indexing, num_particles=50)
    assert_agrees(pf, [(Y[:5], 3), (Y[:5], 2)], exact.ar1(Y[:5]).log_likelihood)


def test_new_data_outside_the_scan_is_refused():
    def opened(y):
        numpyro.sample("first", dist.Normal(), obs=y[0])
        plain(y[1:])

    pf, result = fitted(opened, Y[:3])
    with pytest.raises(smc.ModelError, match="'first' is observed outside the scan"):
        pf.resume(result, KEY, Y[3:6])


def test_unsuitable_results_are_refused():
    pf, result = fitted(plain, Y[:3])
    noisier = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x, 2.0), obs=y_t))
    for other, cause in [(noisier, "'y' is not computed as"), (bracketed, "needs the model that gave")]:
        with pytest.raises(smc.ModelError, match=cause):
            smc.SIR(other, num_particles=PARTICLES).resume(result, KEY, Y[3:6])
    with pytest.raises(smc.ModelError, match=f"num_particles={PARTICLES}"):
        smc.SIR(plain, num_particles=PARTICLES + 1).resume(result, KEY, Y[3:6])
    with pytest.raises(TypeError, match="first argument"):
        pf.resume(KEY, result, Y[3:6])
    pickled = pickle.loads(pickle.dumps(result))
    with pytest.raises(ValueError, match="pickled"):
        forecast(KEY, pickled, Y)


@pytest.mark.exact
def test_under_jit_a_changed_constant_gives_nan():
    def model(y, noise):
        observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x, noise), obs=y_t))(y)

    pf = smc.SIR(model, num_particles=10)
    result = pf.run(KEY, Y[:2], 1.0)
    resume = jax.jit(lambda noise: pf.resume(result, KEY, Y[2:4], noise))
    assert np.isfinite(resume(1.0).log_likelihood)
    assert np.isnan(resume(2.0).log_likelihood) and np.isnan(resume(2.0).mean()["x"]).all()


@pytest.mark.exact
def test_conditioned_chunks_keep_values_from_outer_handlers():
    def chunk(y):
        return smc.SIR(handlers.condition(ar1, {"y": y}), num_particles=50)

    def estimate(key):
        first, second = jax.random.split(key)
        with handlers.substitute(data=AR1):
            result = chunk(Y[:3]).run(first, np.zeros(3))
        return chunk(Y[3:6]).resume(result, second, np.zeros(3)).log_likelihood

    assert_mean(np.exp(replicate(estimate, 1000) - exact.ar1(Y[:6]).log_likelihood), 1.0)


def predicted(y, horizon):
    truth = exact.ar1(np.append(y, np.full(horizon, np.nan)))
    return truth.filter_mean[-horizon:, 0], truth.filter_cov[-horizon:, 0, 0]


def test_forecasts_match_kalman():
    pf, (mean, variance) = smc.SIR(ar1, num_particles=2000, params=AR1), predicted(Y[:6], 3)

    def moments(key):
        first, second = jax.random.split(key)
        draws = forecast(second, pf.run(first, Y[:6]), np.array([np.nan, 50.0, np.nan]), num_samples=200)
        assert draws["x"].shape == draws["y"].shape == (200, 3)
        return jnp.stack([((draws[name] - mean) ** power).mean(0) for power in (1, 2) for name in "xy"])

    assert_mean(replicate(moments, 100), [0 * mean, 0 * mean, variance, variance + 1])


@pytest.mark.exact
def test_forecasts_continue_counters_and_feed_observations_back():
    filtered = smc.SIR(lagged, num_particles=5).run(KEY, np.array([0.5, 2.0]))
    assert_mean(forecast(KEY, filtered, np.full(2, np.nan))["y"], [1.6, 1.28])
    filtered = smc.SIR(bracketed, num_particles=50).run(KEY, Y[:5] + np.arange(5))
    draws = forecast(KEY, filtered, np.full(2, np.nan))
    assert_mean(draws["y"] - draws["x"], [5, 6])
    filtered = smc.SIR(plain, num_particles=50).run(KEY, Y)
    assert forecast(KEY, filtered, None, length=4, num_samples=7)["y"].shape == (7, 4)


def test_forecasts_that_would_read_the_placeholders_are_refused():
    def peeking(y):
        def step(previous, y_t):
            numpyro.sample("y", dist.Normal(previous, 1.0), obs=y_t)
            return y_t, None

        scan(step, 0.0, y)

    with pytest.raises(smc.ModelError, match="reads the data of site 'y' directly"):
        forecast(KEY, fitted(peeking, Y[:3])[1], np.full(3, np.nan))
    with pytest.raises(smc.ModelError, match="integers"):
        forecast(KEY, fitted(plain, Y[:3])[1], np.zeros(3, int))


@pytest.mark.slow
def test_predictive_forecasts_from_particle_mcmc_draws():
    def model(y):
        def step(carry, y_t):
            x = numpyro.sample("x", dist.Normal(phi * carry[0], 0.7))
            return (x, numpyro.sample("y", dist.Normal(x + 0.5 * carry[1], 1.0), obs=y_t)), None

        phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
        scan(step, (numpyro.sample("x0", dist.Normal()), 0.0), y)

    y, grid = Y[:6], np.linspace(-1, 1, 201)
    rest = np.append(y - 0.5 * np.append(0, y[:-1]), [np.nan, np.nan])
    runs = [exact.ar1(rest, phi) for phi in grid]
    weights = np.exp([run.log_likelihood for run in runs])
    x = np.average([run.filter_mean[-2:, 0] for run in runs], 0, weights)
    next_y = x[0] + 0.5 * y[-1]

    samples = run_chains(smc.PMMH(model, num_particles=PARTICLES), y).get_samples()
    predictive = Predictive(draw_missing(model), samples, return_sites=["x", "y"])
    draws = predictive(KEY, np.append(y, [np.nan, np.nan]))
    assert_chain_mean(draws["x"][:, -2:].reshape(2, -1, 2), x)
    assert_chain_mean(draws["y"][:, -2:].reshape(2, -1, 2), [next_y, x[1] + 0.5 * next_y])
