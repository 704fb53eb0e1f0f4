"""A model in any form gives the exact answer under its own names and shapes, or is refused with the cause."""

import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import numpyro_smc as smc
from numpyro_smc.model.ordering.steps import stepping
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.series import num_series
from tests.checks import KEY, assert_unbiased
from tests.model.ordering import idioms
from tests.model.ordering.idioms import IDIOMS, PARAMS, STRUCTURED, T, chain, exact, noise, observe, scale

QUICK = ("first_and_steps",)
SLOW = ("recorded_sum", "time_last", "delays", "random_walks", "backwards", "since_the_start")
SLOW += ("loop_over_noise", "observed_start", "padded_at_the_edge")
SLOW += ("loop_over_lags", "loop_over_series", "terms_by_choice", "scan_into_a_table", "reshaped_walks")
SLOW += ("shared_shocks",)


def marks_of(name):
    return () if name in QUICK else pytest.mark.slow if name in SLOW else pytest.mark.exact


@pytest.mark.parametrize("model", [pytest.param(one, marks=marks_of(one.__name__)) for one in IDIOMS])
def test_likelihood_is_exact(model):
    pf = smc.GaussianFilter(model, params=PARAMS)
    if model in STRUCTURED:
        # It takes the series apart, if there are any.
        pf = smc.AutoFilter(model, params=PARAMS)
        found = pf.read((), {})
        assert (found.program.num_steps, num_series(found)) == STRUCTURED[model]
        assert not found.drawn and "quadratic" not in found.program.time_order
        assert isinstance(pf.chosen(), smc.GaussianFilter)
    np.testing.assert_allclose(pf.log_likelihood(KEY), exact(model)[0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", IDIOMS)
def test_smoothed_moments_are_exact(model):
    _, means, stds = exact(model)
    smoothed = smc.forward_backward(smc.GaussianFilter(model, params=PARAMS).run(KEY))
    for found, wanted in ((smoothed.mean(), means), (smoothed.std(), stds)):
        for name in wanted:
            np.testing.assert_allclose(found[name], wanted[name], atol=2e-3, strict=False, err_msg=name)
            assert found[name].shape == wanted[name].shape


@pytest.mark.slow
@pytest.mark.parametrize("model", IDIOMS)
def test_particle_likelihood_is_unbiased(model):
    assert_unbiased(smc.SIR(model, num_particles=500, params=PARAMS), exact(model)[0], count=1000)


@pytest.mark.parametrize(
    ("change", "operation"), [(lambda x: x - x.mean(), "mean"), (lambda x: jnp.sort(x), "sort")]
)
def test_looking_ahead_is_refused_with_the_line(change, operation):
    where = f"`{operation}` at line {change.__code__.co_firstlineno} of test_derivation.py"
    for path in (lambda: jnp.cumsum(noise("x", T)), lambda: chain("x", 1.0)[1]):
        with pytest.raises(smc.ModelError, match=f"'y' reads the whole path 'x' through {where}"):
            read_model(lambda path=path: observe(change(path())), (), {})


def test_looking_ahead_inside_a_loop_is_refused_with_the_line():
    def centred(x, _):
        return x - x.mean(), None

    with pytest.raises(smc.ModelError, match=f"`mean` at line {centred.__code__.co_firstlineno + 1} of"):
        read_model(lambda: observe(jax.lax.scan(centred, noise("x", T).cumsum(), length=2)[0]), (), {})


@pytest.mark.parametrize("first", [dist.Categorical(np.array([0.3, 0.7])), dist.Bernoulli(0.7)], ids=type)
def test_a_discrete_start_of_a_python_loop_is_a_state(first):
    moves, y = np.array([[0.9, 0.1], [0.2, 0.8]]), np.cos(np.arange(7))

    def model():
        state = sample("first", first)
        for t, y_t in enumerate(y):
            state = sample(f"state_{t}", dist.Categorical(jnp.asarray(moves)[state]))
            sample(f"y_{t}", dist.Normal(state, 0.7), obs=y_t)

    weights = np.array([0.3, 0.7])
    for y_t in y:
        weights = weights @ moves * stats.norm.pdf(y_t, [0, 1], 0.7)
    assert not read_model(model, (), {}).free_parameters
    np.testing.assert_allclose(
        smc.DiscreteFilter(model).log_likelihood(KEY), np.log(weights.sum()), rtol=1e-5
    )


def test_the_start_of_a_carry_without_noise_is_a_parameter():
    def model(is_tied):
        def step(carry, y_t):
            level = sample("level", dist.Normal(carry[0]))
            sample("y", dist.Normal(level + carry[1]), obs=y_t)
            return (level, 0.8 * carry[1]), None

        first = sample("first", dist.Normal())
        scan(step, (first, sample("stock", dist.Normal(first if is_tied else 0.0))), jnp.zeros(T))

    assert read_model(model, (False,), {}).free_parameters == ("stock",)
    assert read_model(model, (True,), {}).initial == ("first", "stock")


def test_a_prior_without_a_variance_is_read():
    def model():
        observe(
            sample("x", dist.GaussianRandomWalk(sample("variance", dist.InverseGamma(2.0, 1.0)) ** 0.5, T))
        )

    assert smc.explain(model).filter == "GaussianFilter()"


def test_a_wrong_derivation_is_refused(monkeypatch):
    monkeypatch.setitem(stepping._CUMULATIVE, "cumsum", (jnp.subtract, jnp.sum, 0))
    with pytest.raises(smc.ModelError, match=r"could not be put in time order.* step by step"):
        read_model(lambda: observe(jnp.cumsum(noise("x", 7))), (), {})


def test_a_path_is_no_parameter_and_numbered_parameters_are_no_path():
    assert read_model(idioms.noise_into_the_step, (), {}).free_parameters == ("s",)

    def model():
        first, second = (sample(f"sigma_{i}", dist.HalfNormal()) for i in (1, 2))

        def step(x, y_t):
            x = sample("x", dist.Normal(x, first))
            sample("y", dist.Normal(x, second), obs=y_t)
            return x, None

        last, _ = scan(step, 0.0, jnp.zeros(T))
        sample("end", dist.Normal(last, sample("late", dist.HalfNormal())), obs=0.0)

    found = read_model(model, (), {}, params={"late": 1.0})
    assert found.free_parameters == ("sigma_1", "sigma_2") and found.program.time_order == "as written"


@pytest.mark.exact
@pytest.mark.parametrize("model", [idioms.loop_over_noise, idioms.observed_start])
def test_loops_and_observed_starts_have_a_transition_density(model):
    found = read_model(model, (), {}, params=PARAMS)
    assert not found.free_parameters and found.structure.obstacle is None


def test_a_short_walk_that_is_centred_is_refused():
    def model():
        walk = jnp.cumsum(noise("z", 8))
        observe((walk - walk.mean())[np.arange(40) % 8])

    with pytest.raises(smc.ModelError, match="reads the whole path 'z' through `mean`"):
        read_model(model, (), {})


@pytest.mark.slow
def test_of_two_crossed_walks_one_is_a_parameter_with_a_warning():
    with pytest.warns(smc.SMCWarning, match="'age' is built up like a path of 14 steps"):
        found = read_model(
            lambda: observe(noise("age", 14, 1).cumsum(0) + noise("year", 20).cumsum()), (), {}
        )
    assert found.free_parameters == ("age",)


@pytest.mark.slow
def test_obs_mask_is_refused_with_the_remedy():
    def model():
        sample("y", dist.Normal(noise("z", T).cumsum()), obs=np.ones(T), obs_mask=np.arange(T) != 3)

    with pytest.raises(smc.ModelError, match="mark missing data with NaN"):
        read_model(model, (), {})


def test_quadratic_time_is_announced_or_refused():
    def model(length):
        observe(jnp.tril(jnp.ones((length, length))) @ noise("z", length))

    assert "quadratic" in str(smc.explain(model, 24))
    with pytest.raises(smc.ModelError, match="reaches far into the past"):
        read_model(lambda: observe((x := jnp.cumsum(noise("z", 20_000)))[10_000:] - x[:10_000]), (), {})


def test_without_a_path_the_likelihood_is_exact():
    y = np.array([0.3, -1.0, np.nan, 0.8])
    pf = smc.SIR(lambda y: sample("y", dist.Normal(0.0, scale()), obs=y), num_particles=2, params=PARAMS)
    np.testing.assert_allclose(pf.log_likelihood(KEY, y), np.nansum(stats.norm.logpdf(y, 0, 0.6)), rtol=1e-5)


@pytest.mark.exact
def test_masked_discrete_state_weighs_one_for_each_value():
    def model():
        def step(x, row):
            with handlers.mask(mask=row[0]):
                x = sample("x", dist.Bernoulli(0.2 + 0.5 * x))
                sample("y", dist.Normal(x), obs=row[1])
            return x, None

        scan(step, 0, (jnp.array([True, False, True, True]), jnp.array([0.1, 9.0, 1.2, 0.7])))

    paths = jnp.array(list(itertools.product((0, 1), repeat=4)))
    truth = logsumexp(jax.jit(jax.vmap(lambda x: log_density(model, (), {}, {"x": x})[0]))(paths))
    np.testing.assert_allclose(smc.DiscreteFilter(model).log_likelihood(KEY), truth, rtol=1e-5)


def test_rewrites_in_the_manual_are_needed_and_run():
    page = (Path(__file__).parents[3] / "docs" / "rewrites.md").read_text()
    names = {"numpyro": numpyro, "dist": dist, "jnp": jnp}
    blocks = re.findall(r"```python\n(def (\w+).*?)```", page, re.DOTALL)
    exec("\n".join(code for code, _ in blocks), names)
    assert len(blocks) == 4
    for (_, before), (_, after) in zip(blocks[::2], blocks[1::2], strict=True):
        with pytest.raises(smc.ModelError):
            read_model(names[before], (np.ones(T),), {})
        assert read_model(names[after], (np.ones(T),), {}).program.num_steps == T


@pytest.mark.slow
@pytest.mark.parametrize("transform", [dist.transforms.ExpTransform(), dist.transforms.SigmoidTransform()])
def test_a_bounded_path_is_drawn_in_logs_or_logits(transform):
    def bounded():
        observe(
            transform.inv(
                sample("x", dist.TransformedDistribution(dist.GaussianRandomWalk(0.6, T), transform))
            )
        )

    truth = exact(lambda: observe(sample("x", dist.GaussianRandomWalk(0.6, T))), params={})[0]
    assert_unbiased(smc.SIR(bounded, num_particles=500), truth, count=1000)


@pytest.mark.slow
def test_heavy_tailed_steps_are_proposed_and_weighed():
    def model():
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (6,)))
        numpyro.factor("steps", dist.Laplace(0.0, 0.5).log_prob(jnp.diff(x, prepend=0.0)).sum())
        sample("y", dist.Normal(x, 0.8), obs=y)
        chain("unread", 1.0, 9)  # so that some steps have no slice of x

    y, grid = np.array([0.3, 1.5, 0.9, -0.2, 0.4, 1.0]), np.linspace(-8, 8, 1601)
    mass, moves = (
        np.where(np.arange(1601) == 800, 1.0, 0.0),
        0.01 * stats.laplace.pdf(grid[:, None], grid, 0.5),
    )
    for y_t in y:
        mass = mass @ moves * stats.norm.pdf(y_t, grid, 0.8)
    assert_unbiased(smc.SIR(model, num_particles=200), np.log(mass.sum()), count=1000)


def test_an_unread_site_before_a_scan_adds_no_steps():
    def model():
        sample("new_groups", dist.Normal().expand([20]))
        shocks = sample("shocks", dist.Normal(sample("drift", dist.GaussianRandomWalk(1.0, 8))))
        scan(lambda x, shock: (x + shock, sample("y", dist.Normal(x + shock), obs=0.0)), 0.0, shocks)

    found = smc.SIR(model, num_particles=1).read((), {})
    assert (found.program.num_steps, found.free_parameters) == (8, ("new_groups",))


def bent_walk(bend, observation):
    x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (T,)))
    moved = x + bend * x**3
    numpyro.factor("start", dist.Normal().log_prob(x[0]))
    numpyro.factor("moves", dist.Normal(moved[:-1]).log_prob(moved[1:]).sum())
    sample("y", observation(x), obs=np.full(T, 3.0))


@pytest.mark.parametrize(
    ("bend", "observation"),
    [
        (1.0, lambda x: dist.Normal(x, 0.001)),
        (1.0, lambda x: dist.Uniform(x - 1, x + 1, validate_args=False)),
        (np.eye(T)[5], dist.Normal),
    ],
    ids=["drowned by the data", "impossible data", "at one step"],
)
def test_a_nonlinear_innovation_is_refused_where_one_density_would_hide_it(bend, observation):
    if np.ndim(bend):  # The same graph is linear with other constants.
        read_model(lambda: bent_walk(0 * bend, observation), (), {})
    with pytest.raises(smc.ModelError, match="'x' has only a density, which must be linear"):
        read_model(lambda: bent_walk(bend, observation), (), {})


def test_a_derivation_has_the_describers_of_its_own_reading():
    def describe(mark, name, fn):
        if isinstance(fn, dist.Normal):  # which only the derived model has
            mark(("centre", name), fn.loc)

    def model():
        sample("y", dist.Poisson(jnp.exp(sample("x", dist.GaussianRandomWalk(1.0, T)))), obs=np.ones(T, int))

    assert ("centre", "x") not in read_model(model, (), {}).program.graph
    assert ("centre", "x") in read_model(model, (), {}, describers=(describe,)).program.graph
