"""What the estimators refuse, and how their runs end."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms

import numpyro_smc as smc
from numpyro_smc import EM, JointMAP, LiuWest, MaximumLikelihood, SmoothedMAP
from numpyro_smc.learning import learner as learner_module
from numpyro_smc.learning.estep import smoothers
from tests import models
from tests.checks import KEY

SIR = smc.SIR(num_particles=1000)
SMALL_SIR = smc.SIR(num_particles=models.PARTICLES)
ALL = pytest.mark.parametrize("learner", [EM, MaximumLikelihood, JointMAP, SmoothedMAP])


def _positive():
    return numpyro.param("a", 1.0, constraint=constraints.positive)


def _model(move=None, observe=None, declare=_positive):
    def model(y):
        a = declare()

        def step(x, y_t):
            x = move(x, a) if move else numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            fn, data = observe(x, a, y_t) if observe else (dist.Normal(x, 1.0), y_t)
            numpyro.sample("y", fn, obs=data)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), y)

    return model


def _scaled(x, a, y_t):
    return dist.Normal(x, a), y_t


@ALL
def test_parameters_that_cannot_be_estimated(learner):
    with pytest.raises(smc.ModelError, match="no parameters"):
        learner(models.plain).run(KEY, models.Y)
    with pytest.raises(smc.ModelError, match="no parameters"):
        learner(handlers.substitute(_model(observe=_scaled), {"a": 2.0})).run(KEY, models.Y)
    with pytest.raises(smc.ModelError, match="'a' is discrete"):
        learner(_model(None, _scaled, lambda: 1 + numpyro.sample("a", dist.Poisson(1.0)))).run(KEY, models.Y)
    with pytest.raises(smc.ModelError, match="'a' holds integers"):
        learner(_model(None, _scaled, lambda: numpyro.param("a", 1))).run(KEY, models.Y)
    with pytest.raises(smc.ModelError, match="does not depend on parameter 'a'"):
        learner(_model()).run(KEY, models.Y)


def test_bad_options():
    with pytest.raises(smc.ModelError, match="init_params names 'x0'"):
        EM(models.ar1, init_params={"x0": 0.0}).run(KEY, models.Y)
    with pytest.raises(smc.ModelError, match="'phi' starts outside its support"):
        EM(models.ar1, init_params={"phi": 1.5, "q": 1.0}).run(KEY, models.Y)
    with pytest.raises(TypeError, match="plain model"):
        EM(smc.SIR(models.ar1, num_particles=10))
    with pytest.raises(ValueError, match="needs an unbiased likelihood"):
        EM(models.ar1, filter=LiuWest(num_particles=10))
    with pytest.raises(ValueError, match=r"cannot use TwistedPF\. Leave filter out"):
        JointMAP(models.ar1, filter=smc.TwistedPF(num_particles=16))
    with pytest.raises(ValueError, match="not GaussianFilter"):
        JointMAP(models.ar1, filter=smc.GaussianFilter())
    with pytest.raises(TypeError, match="must be one key"):
        EM(models.ar1).run(models.Y)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: EM(models.ar1).run(key, models.Y))(KEY)


def _written_with(noise):
    return lambda x, a: numpyro.deterministic("x", 0.8 * x + a * numpyro.sample("noise", noise))


def _stretched(x, a):
    return dist.TransformedDistribution(dist.Beta(2.0, 2.0), transforms.AffineTransform(x, a))


@pytest.mark.parametrize(
    ("move", "observe", "cause"),
    [
        (lambda x, a: numpyro.sample("x", dist.Uniform(x - a, x + a)), None, "support of site 'x'"),
        (lambda x, a: numpyro.sample("x", _stretched(x, a)), None, "support of site 'x'"),
        (None, lambda x, a, y: (dist.Uniform(x - a, x + a), y), "support of site 'y'"),
        (None, lambda x, a, y: (dist.Exponential(jnp.exp(x)), y + a), "support of site 'y'"),
        (_written_with(dist.Uniform()), lambda x, a, y: (dist.Uniform(x - 3, x + 3), y), "support of site"),
        (None, lambda x, a, y: (dist.Normal(jnp.where(x > a, x, 0.0)), y), "site 'y' may jump"),
        (None, lambda x, a, y: (dist.Normal(jnp.heaviside(x - a, 0.0)), y), "site 'y' may jump"),
        (None, lambda x, a, y: (dist.Normal(jnp.round(x - a)), y), "site 'y' may jump"),
        (None, lambda x, a, y: (dist.Normal((x - a) % 1.0), y), "site 'y' may jump"),
        (None, lambda x, a, y: (dist.Normal((x - a).astype(int) + 0.0), y), "site 'y' may jump"),
        (None, lambda x, a, y: (dist.Normal(jnp.digitize(x - a, jnp.zeros(1)) + 0.0), y), "'y' may jump"),
    ],
)
def test_a_complete_likelihood_that_is_not_smooth_is_refused(move, observe, cause):
    for learner in (EM, MaximumLikelihood, JointMAP):
        with pytest.raises(smc.ModelError, match=cause):
            learner(_model(move, observe), filter=SIR).run(KEY, models.Y)


@pytest.mark.parametrize(
    ("noise", "observe", "centrings"),
    [
        (dist.Normal(), None, [True, False]),
        (dist.Uniform(), None, [False]),
        (dist.Normal(), lambda x, a, y: (dist.Normal(jax.nn.softplus(a * x)), y), [True, False]),
        (
            dist.Normal(),
            lambda x, a, y: (dist.Normal(jnp.linalg.solve(a * jnp.eye(1), x[None])[0]), y),
            [True, False],
        ),
        (dist.Normal(), lambda x, a, y: (dist.Uniform(x - 3, x + 3), y), [True]),
    ],
)
def test_what_is_held_keeps_supports_still(noise, observe, centrings):
    learner = EM(_model(_written_with(noise), observe))
    pf, call = learner._bound(SIR), ((models.Y,), {})
    fit = learner_module.Estimation(learner, pf, pf.read(*call), KEY, call)
    assert fit.smoother(smoothers.ParticleSmoother, 1).centrings == centrings


def test_gaussian_em_refuses_a_carry_that_moves():
    with pytest.raises(smc.ModelError, match="`carry` is computed from parameter 'q'"):
        EM(models.unrecorded_noise, init_params={"q": 1.0}).run(KEY, models.Y)


@pytest.mark.parametrize(
    ("learner", "pf"), [(EM, SMALL_SIR), (JointMAP, SMALL_SIR), (EM, None), (MaximumLikelihood, None)]
)
def test_a_start_with_zero_likelihood(learner, pf):
    y = models.nile().copy()
    y[3] = np.inf
    with pytest.raises(smc.ModelError, match=r"cannot start from \{'q'.* at step 3, site 'y'.*init_params"):
        learner(models.local_level, filter=pf).run(KEY, y)


def _stop_at(monkeypatch, count, error):
    record = learner_module.Estimation.record

    def record_or_stop(fit, *args, **figures):
        if len(fit.rows) == count:
            raise error
        record(fit, *args, **figures)

    monkeypatch.setattr(learner_module.Estimation, "record", record_or_stop)


@pytest.mark.parametrize("learner", [EM, MaximumLikelihood])
def test_an_interrupted_run_returns_its_history(learner, monkeypatch):
    _stop_at(monkeypatch, 3, KeyboardInterrupt())
    with pytest.warns(smc.SMCWarning, match="interrupted after 2 iterations"):
        result = learner(models.local_level).run(KEY, models.nile())
    assert not result.converged
    assert len(result.history["log_likelihood"]) == 3
    assert result.params["q"] == result.history["q"][-1] != result.history["q"][0]


@pytest.mark.slow
def test_a_run_that_meets_nan_returns_its_history():
    # The path's noise shrinks with every iteration, until its square is zero.
    def model(y):
        variance = numpyro.param("variance", 1e-30, constraint=constraints.positive)

        def step(_, y_t):
            x = numpyro.sample("x", dist.Normal(0.0, jnp.sqrt(variance)))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    with pytest.warns(smc.SMCWarning, match="JointMAP has not converged"):
        result = JointMAP(model, init_params={"variance": 1.0}).run(KEY, models.Y)
    assert len(result.history["variance"]) > 1
    assert np.isfinite(result.history["log_joint"]).all()


def test_a_failed_e_step_returns_the_history(monkeypatch):
    monkeypatch.setattr("numpyro_smc.learning.em.m_step", lambda *_: np.full(2, np.nan))
    with pytest.warns(smc.SMCWarning, match="failed after 0 iterations. The log-likelihood is -inf"):
        result = EM(models.local_level, init_params={"q": 10.0}).run(KEY, models.nile())
    assert result.history["q"] == pytest.approx([10.0])


def test_progress_is_shown(monkeypatch, capsys):
    monkeypatch.setattr(learner_module, "_QUIET_SECONDS", 0)
    MaximumLikelihood(models.local_level).run(KEY, models.nile())
    assert "log_likelihood=-638.96" in capsys.readouterr().err
    MaximumLikelihood(models.local_level, progress_bar=False).run(KEY, models.nile())
    assert not capsys.readouterr().err


@pytest.mark.versions
def test_export(tmp_path):
    result = MaximumLikelihood(models.local_level).run(KEY, models.nile())
    exported = smc.to_inference_data(result, time=np.arange(1871, 1971))
    exported.to_netcdf(tmp_path / "fit.nc")
    with xarray.open_datatree(tmp_path / "fit.nc") as tree:
        assert set(tree.children) == {"estimates", "history", "observed_data"}
        assert tree["estimates"]["q"] == result.params["q"]
        assert tree["estimates"]["r_standard_error"] == result.standard_errors["r"]
        np.testing.assert_array_equal(tree["history"]["log_likelihood"], result.history["log_likelihood"])
        assert tree["history"]["q"].dims == ("iteration",)
        assert tree["observed_data"]["y"].sel(time=1871) == 1120
        assert json.loads(tree["estimates"].attrs["settings"])["converged"]
