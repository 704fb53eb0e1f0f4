"""Each form of model gives the exact answer, or an error that shows the rewrite."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_unbiased
from tests.model.algorithms import ALGORITHMS, CALLERS, MUST_WORK, expectation, gaussian
from tests.model.forms import COMBINED, FORMS, PHI, SPELLINGS, Form, Y
from tests.model.refused_forms import REFUSED

NOT_GAUSSIAN = ("bounded", "simplex", "counts", "enumerated")
QUICK = ("indexed NumPy", "indexed pandas", "keywords", "partial", "callable object", "padded panel")
# These forms differ most from each other: in their states, and in how the model is called.
TRACED_IN_CI = (
    *("first observation", "lag buffer", "padded panel", "simplex", "counts", "no latent site"),
    *("indexed pandas", "short condition", "keywords", "improper parameter"),
)
KERNELS = {"PMMH": (smc.PMMH, 300), "ParticleGibbs": (smc.ParticleGibbs, 50)}
plain_conditional_smc = pytest.mark.filterwarnings("ignore:Using plain conditional SMC")


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_show_the_rewrite(name):
    model, rewrite = REFUSED[name]
    form = Form(model, (Y,), None)
    for run in (*MUST_WORK.values(), gaussian, lambda form: smc.EM(form.model).run(KEY, Y)):
        with pytest.raises(smc.ModelError, match=rewrite):
            run(form)


def test_filter_as_model_needs_a_value_for_an_improper_parameter():
    pf = handlers.seed(smc.SIR(FORMS["improper parameter"].model, num_particles=5), KEY)
    with pytest.raises(smc.ModelError, match="'phi' has no value and cannot be sampled"):
        pf(Y)
    assert handlers.trace(handlers.substitute(pf, {"phi": PHI})).get_trace(Y)["phi"]["value"] == PHI


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.exact)
        for name in FORMS
        if name not in NOT_GAUSSIAN
    ],
)
def test_kalman_likelihood_is_exact(name):
    form = FORMS[name]
    found = smc.GaussianFilter(form.model, params=form.params).log_likelihood(KEY, *form.args, **form.kwargs)
    np.testing.assert_allclose(found, form.log_likelihood(PHI), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_particle_likelihood_is_unbiased(name):
    form = FORMS[name]
    pf = smc.SIR(form.model, num_particles=50, params=form.params)
    assert_unbiased(pf, form.log_likelihood(PHI), *form.args, **form.kwargs)


@pytest.mark.slow
@plain_conditional_smc
@pytest.mark.filterwarnings("ignore:az.loo and az.compare")  # where a step reads the last observation
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", COMBINED)
def test_kernels_find_the_posterior(name, kernel):
    form, (kind, size) = COMBINED[name], KERNELS[kernel]
    mcmc = MCMC(kind(form.model, num_particles=size), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), *form.args, **form.kwargs)
    grid = (np.arange(50) + 0.5) / 50
    moments = exact.grid_moments(grid, np.array([form.log_likelihood(phi) for phi in grid]))
    assert_chain_moments(mcmc.get_samples(group_by_chain=True)["phi"], *moments)
    assert smc.to_inference_data(mcmc).posterior["phi"].shape == (1, 3000)


@plain_conditional_smc
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.exact if name in TRACED_IN_CI else pytest.mark.slow)
        for name in FORMS
    ],
)
def test_every_algorithm_traces_or_refuses(name):
    for algorithm in MUST_WORK | CALLERS if name in SPELLINGS else ALGORITHMS:
        with expectation(name, algorithm):
            jax.eval_shape(lambda algorithm=algorithm: ALGORITHMS[algorithm](FORMS[name]))
