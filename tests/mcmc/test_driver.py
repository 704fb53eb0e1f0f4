"""The loop that runs our kernels: it compiles once, and collects what NumPyro's own would."""

import pickle

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc import compiling, progress
from numpyro_smc.mcmc import pmmh
from numpyro_smc.mcmc.loop import driver
from numpyro_smc.mcmc.renewal import chain
from tests import exact
from tests.checks import KEY, assert_chain_moments, compilations
from tests.models import Y, ar1, plain

pytestmark = pytest.mark.versions
OPTIONS = {"num_warmup": 20, "num_samples": 31, "progress_bar": False}


class Stock(MCMC):
    """A subclass keeps NumPyro's loop."""


def test_the_draws_are_those_of_the_stock_loop():
    def run(kind):
        mcmc = kind(smc.PMMH(ar1, num_particles=10), thinning=3, **OPTIONS)
        mcmc.run(KEY, Y, extra_fields=["i", "adapt_state.step_size", "~z.x0"])
        return mcmc.get_samples(), mcmc.get_extra_fields(), mcmc.last_state.position

    ours, stock = run(MCMC), run(Stock)
    assert "x0" not in ours[0] and ours[1]["i"].tolist() == list(range(24, 52, 3))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(ours))
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=1e-3), ours, stock)


@pytest.mark.parametrize(
    "make",
    [
        lambda: smc.PMMH(ar1),
        pytest.param(lambda: smc.PMMH(ar1, num_particles=10), marks=pytest.mark.exact),
        pytest.param(lambda: smc.ParticleGibbs(ar1, num_particles=10), marks=pytest.mark.exact),
    ],
)
def test_more_chains_runs_and_data_compile_nothing(make):
    MCMC(make(), **OPTIONS).run(KEY, Y)
    mcmc = MCMC(make(), num_chains=2, chain_method="sequential", **OPTIONS)
    with compilations() as seen:
        mcmc.run(KEY, Y)
    # NumPyro splits the keys and stacks the chains by small programs of its own.
    assert not {"jit(_turn)", "jit(_points)"} & set(seen)
    first = mcmc.get_samples()["q"]
    with compilations() as seen:
        mcmc.run(jax.random.key(1), Y)
        mcmc.run(KEY, 3 * Y)
    assert not seen
    assert mcmc.get_samples()["q"].mean() > 1.5 * first.mean()


def test_neither_threads_nor_turns_change_a_draw(monkeypatch):
    def draws():
        mcmc = MCMC(smc.PMMH(ar1), num_warmup=20, num_samples=600, progress_bar=False)
        mcmc.run(KEY, Y)
        assert mcmc.last_state.renewal is not None
        return mcmc.get_samples()["x"]

    for module in (compiling, smc.filters.trials.runs):
        monkeypatch.setattr(module, "num_threads", lambda: 1)
    alone = draws()
    for module in (compiling, smc.filters.trials.runs):
        monkeypatch.setattr(module, "num_threads", lambda: 3)
    monkeypatch.setattr(driver, "_TURN_SECONDS", 0.0)
    np.testing.assert_array_equal(draws(), alone)


def test_a_proposal_is_fitted_again_for_other_data():
    mcmc = MCMC(smc.PMMH(ar1, params={"phi": 0.8}), num_warmup=100, num_samples=2000, progress_bar=False)
    mcmc.warmup(KEY, 3 * Y)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(KEY, 3 * Y)
    assert isinstance(mcmc, driver.Driver)
    assert mcmc.last_state.renewal.log_unit == mcmc.post_warmup_state.renewal.log_unit
    mcmc.run(KEY, Y)
    grid = np.linspace(0.005, 4.995, 500)
    log_posterior = np.array([exact.ar1(Y, q=q).log_likelihood for q in grid]) - grid**2 / 2
    assert_chain_moments(mcmc.get_samples(True)["q"], *exact.grid_moments(grid, log_posterior), min_ess=1000)


@pytest.mark.parametrize("limits", [(1.0, -1.0), pytest.param((-1.0, 1.0), marks=pytest.mark.exact)])
def test_the_first_chain_settles_the_kind_of_move_for_all(monkeypatch, limits):
    def surveyed(*args):
        monkeypatch.setattr(pmmh, "_MAX_DIVERGENCE_IF_EXACT", next(limit))
        return chain.surveyed(*args)

    limit = iter(limits)
    monkeypatch.setattr(pmmh, "surveyed", surveyed)
    mcmc = MCMC(smc.PMMH(ar1), num_chains=2, chain_method="sequential", **OPTIONS)
    mcmc.run(KEY, Y)
    assert (mcmc.last_state.renewal is not None) == (limits[0] > 0) and next(limit, None) is None


@pytest.mark.parametrize("kernel", [smc.PMMH(ar1, num_particles=10), smc.ConditionalSMC(plain)])
def test_an_iteration_calls_no_host(kernel):
    state = jax.eval_shape(lambda key: kernel.init(key, 10, None, (Y,), {}), KEY)
    assert not jax.make_jaxpr(lambda state: kernel.sample(state, (Y,), {}))(state).effects


def test_a_subclass_with_its_own_sample_keeps_the_loop_that_calls_it():
    class Own(smc.PMMH):
        def sample(self, state, model_args, model_kwargs):
            return state

    assert type(MCMC(Own(ar1), **OPTIONS)) is MCMC


@pytest.mark.parametrize("has_bar", [False, True])
def test_the_work_before_the_first_iteration_is_shown(monkeypatch, capsys, has_bar):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    mcmc = MCMC(smc.PMMH(ar1), **OPTIONS)
    mcmc.progress_bar = has_bar  # NumPyro turns it off under pytest-xdist
    mcmc.run(KEY, Y)
    shown = capsys.readouterr().err
    assert ("Fitting a proposal" in shown and "51/51" in shown) if has_bar else not shown
