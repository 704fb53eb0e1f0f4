import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_frequencies, replicate
from tests.models import Y, hmm, hmm_tables, plain, unrecorded_noise

DATA = np.array([1.6, -0.4, 1.1])
PATHS, POSTERIOR = exact.enumerate_paths(*hmm_tables(DATA, 1.5))
SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def assert_invariant(**options):
    def move(key):
        start_key, filter_key, path_key = jax.random.split(key, 3)
        old = jax.random.choice(start_key, jnp.asarray(PATHS), p=POSTERIOR)
        pf = smc.ConditionalPF(hmm, params={"level": 1.5}, reference={"s0": old[0], "s": old[1:]}, **options)
        new = smc.ancestral_sample(path_key, pf.run(filter_key, DATA), num_samples=1)
        new = jnp.append(new["s0"], new["s"])
        return new @ 2 ** jnp.arange(3, -1, -1), (new != old).any()

    outcomes, moved = replicate(move, 200_000)
    assert moved.mean() > 0.1
    assert_frequencies(outcomes, POSTERIOR)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("scheme", "size", "threshold", "ancestors"),
    [
        ("systematic", 3, 0.8, True),
        pytest.param("stratified", 2, 1.0, False, marks=pytest.mark.exact),
        pytest.param("residual", 3, 0.8, True, marks=pytest.mark.exact),
        pytest.param("multinomial", 3, 0.8, True, marks=pytest.mark.exact),
    ],
)
def test_posterior_is_invariant(scheme, size, threshold, ancestors):
    assert_invariant(
        num_particles=size, resampling=scheme, ess_threshold=threshold, ancestor_sampling=ancestors
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("threshold", [0.0, 0.5, 0.8, 1.0])
@pytest.mark.parametrize("ancestors", [False, True])
def test_posterior_is_invariant_for_every_combination(scheme, size, threshold, ancestors):
    assert_invariant(
        num_particles=size, resampling=scheme, ess_threshold=threshold, ancestor_sampling=ancestors
    )


@pytest.mark.heavy
@pytest.mark.exact
def test_posterior_is_invariant_without_resampling():
    assert_invariant(num_particles=3, ess_threshold=0)


@pytest.mark.heavy
@pytest.mark.exact
def test_posterior_is_invariant_with_a_proposal():
    def proposal(s, y_t, values):
        numpyro.sample("s", dist.Bernoulli(0.2 + 0.5 * s))

    assert_invariant(num_particles=3, proposal=proposal)


@pytest.mark.exact
def test_one_particle_never_leaves_the_reference():
    reference = {"x0": 0.5, "x": Y / 2}
    path = smc.backward_sample(
        KEY, smc.ConditionalPF(plain, num_particles=1, reference=reference).run(KEY, Y), num_samples=3
    )
    np.testing.assert_allclose(path["x"], np.tile(Y / 2, (3, 1)), rtol=1e-6)
    assert np.all(path["x0"] == 0.5)


def test_offspring_of_the_reference_draw_afresh():
    result = smc.ConditionalPF(plain, num_particles=16, reference={"x0": 0.5, "x": Y}).run(KEY, Y)
    np.testing.assert_array_equal((result.particles["x"] == jnp.asarray(Y)[:, None]).sum(1), 1)


def test_ancestor_sampling_needs_a_transition_density():
    options = {"num_particles": 4, "params": {"q": 0.7}, "reference": {"x0": 0.0, "noise": Y}}
    with pytest.raises(smc.ModelError, match="computed from the previous `carry`"):
        smc.ConditionalPF(unrecorded_noise, ancestor_sampling=True, **options).run(KEY, Y)
    with pytest.raises(smc.SMCWarning, match="plain conditional SMC"):
        smc.ConditionalPF(unrecorded_noise, **options).run(KEY, Y)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"x0": 0.0, "x": Y[:-1]}, r"reference\['x'\] has shape \(19,\), but the site needs \(20,\)"),
        ({"x0": 0.0, "x": 1.0}, r"has shape \(\)"),
        ({"x": Y}, "lacks 'x0'"),
        ({"x0": 0.0, "z": Y}, "names 'z'"),
        ({"x0": np.nan, "x": Y}, "NaN"),
        (None, "lacks 'x0', 'x'"),
    ],
)
def test_bad_reference(reference, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.ConditionalPF(plain, num_particles=4, reference=reference).run(KEY, Y)
