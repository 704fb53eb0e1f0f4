"""What each release stored opens whole, its chains go on, and its results resume. See `record.py`."""

import io
import json
import pickle
import re

import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

import numpyro_smc as smc
from numpyro_smc import storage
from tests.checks import KEY, assert_within_error
from tests.released import cases, cases_0_2
from tests.released.reading import (
    STORED,
    VERSIONS,
    as_arrays,
    can_unpickle,
    contents,
    follow,
    log_density_of_data,
    options_of,
    read_archive,
    use,
)

pytestmark = pytest.mark.versions
KERNELS = {"0.1.0": cases.KERNELS, "0.2.0": cases_0_2.KERNELS}
LAYOUTS = {"0.1.0": 1, "0.2.0": 2}

# The paths of recorded values that have other names today, as CHANGELOG.md lists them.
RENAMED = {
    r"\.leaps\.": ".independence.",
    r"\.weave\.": ".interweaving.",
    r"\.choice\.name": ".algorithm.name",
    r"\.choice\.num_particles": ".algorithm.size",
    r"^describe\.guide": "describe.proposal",
}
# Those that only served the package itself, or that `test_options_are_kept` covers.
UNSHOWN = r"^(has_|densities|noiseless_sites|carried|draw_|known_obstacle)"
UNSHOWN += r"|\.choice\.|^describe\.sampler|(^|\.)(end|stacked|places)\."


def as_today(recorded):
    found = {}
    for path, value in recorded.items():
        for old, new in RENAMED.items():
            path = re.sub(old, new, path)
        if not re.search(UNSHOWN, path):
            found[path] = value
    return found


def version_of(path):
    return tuple(map(int, re.findall(r"\d+", path.name)))


def nearest_pickles(version):
    """Those of the installed JAX, or else of the latest before it."""
    paths = sorted((STORED / version).glob("jax-*"), key=version_of)
    return [paths[0], *(path for path in paths if version_of(path) <= jax.__version_info__)][-1]


PICKLES = {version: read_archive(nearest_pickles(version)) for version in VERSIONS}
LATEST = PICKLES["0.2.0"]


def is_of_this_jax(version):
    return version_of(nearest_pickles(version)) == jax.__version_info__


def unpickle(version, name):
    if not is_of_this_jax(version) and not can_unpickle(PICKLES[version]["libraries.pickle"]):
        pytest.skip("This JAX cannot read the arrays of an earlier one. Run tests.released.record.")
    return pickle.loads(PICKLES[version][f"{name}.pickle"])


def names_in(files, folder, suffix):
    return [
        name.removeprefix(folder).removesuffix(suffix)
        for name in files
        if name.startswith(folder) and name.endswith(suffix)
    ]


def slow_unless(is_in_ci, *values):
    return pytest.param(*values, marks=pytest.mark.exact if is_in_ci else pytest.mark.slow)


def assert_same(actual, expected, name, tolerance=0.0):
    assert actual.shape == expected.shape, name
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, err_msg=name)
    else:
        np.testing.assert_array_equal(actual, expected, err_msg=name)


@pytest.mark.parametrize(
    "archive", sorted(STORED.glob("*/arviz-*")), ids=lambda path: f"{path.parent.name} {path.name}"
)
def test_netcdf_files_open_whole(archive, tmp_path):
    files = read_archive(archive)
    for name in names_in(files, "", ".nc"):
        path = tmp_path / f"{name}.nc"
        path.write_bytes(files[path.name])
        recorded = as_arrays(files[f"{name}.npz"])
        layout = LAYOUTS[archive.parent.name]
        assert recorded["attribute layout_version"] == layout
        # `smc.load` changes the first layout on purpose.
        for read in [az.from_netcdf] if layout == 1 else [az.from_netcdf, smc.load]:
            found = contents(read(path))
            assert found.keys() == recorded.keys()
            for key, expected in recorded.items():
                assert_same(found[key], expected, f"{name}: {key}")


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version in VERSIONS for name in names_in(PICKLES[version], "", ".npz")],
)
def test_pickles_open_whole(version, name):
    stored = unpickle(version, name)
    recorded = as_today(as_arrays(PICKLES[version][f"{name}.npz"]))
    assert recorded and repr(stored)
    # A user may store again what was opened, or map over it.
    for opened in (stored, jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(stored)))):
        used = {first: use(opened, first) for first in {path.split(".")[0] for path in recorded}}
        for path, expected in recorded.items():
            # Summaries are computed again, and may round differently.
            assert_same(follow(used, path.split(".")), expected, path, tolerance=1e-5)


class OnlyRestore(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("numpyro_smc") or (module, name) == ("numpyro_smc.storage", "restore")
        return super().find_class(module, name)


@pytest.mark.parametrize("version", VERSIONS)
def test_todays_pickles_name_one_function(version):
    for name in names_in(PICKLES[version], "", ".pickle"):
        OnlyRestore(io.BytesIO(pickle.dumps(unpickle(version, name)))).load()


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore("Laplace", storage.VERSION + 1, {})


@pytest.mark.parametrize(
    ("version", "name", "expected"),
    [
        ("0.1.0", "results/AuxiliaryPF", {"algorithm": "AuxiliaryPF", "defensive": 0.1}),
        ("0.1.0", "results/LiuWest", {"algorithm": "LiuWest", "discount": 0.98}),
        ("0.2.0", "results/RaoBlackwellizedPF", {"marginalize": ["x0", "x"]}),
        ("0.2.0", "results/GaussianPF", {"algorithm": "GaussianPF", "ess_threshold": 1.0}),
        ("0.2.0", "states/bare PMMH by series", "GaussianFilter() for each series"),
        ("0.2.0", "states/bare PMMH by a proposal", "proposal=Laplace()"),
        ("0.2.0", "states/bare PMMH by RaoBlackwellizedPF", "marginalize=['x']"),
    ],
)
def test_options_are_kept(version, name, expected):
    stored = unpickle(version, name)
    if isinstance(expected, str):
        assert expected in str(stored.algorithm)
    else:
        assert {option: stored.describe()[option] for option in expected} == expected


@pytest.mark.parametrize("name", cases_0_2.HANDLERS)
def test_handlers_open_with_their_options(name):
    recorded = json.loads(LATEST[f"handlers/{name}.json"])
    options = options_of(unpickle("0.2.0", f"handlers/{name}"))
    assert {option: options.get(option) for option in recorded} == recorded


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has not converged")
@pytest.mark.parametrize("name", cases_0_2.HANDLERS)
def test_handlers_run(name):
    result = unpickle("0.2.0", f"handlers/{name}").run(KEY, *cases_0_2.HANDLERS[name][1])
    assert type(result) is type(unpickle("0.2.0", f"results/{name}"))


# Each of these has a graph of another kind, or another kind of state to go on from.
RESUMED_IN_CI = ["matrix GaussianFilter", "Bernoulli DiscreteFilter", "Gaussian series", "AutoFilter"]
RESUMED_IN_CI += ["SIR", "matrix SIR", "Bernoulli SIR", "Binomial SIR", "Multinomial SIR"]


@pytest.mark.parametrize(
    "name", [slow_unless(name in RESUMED_IN_CI, name) for name in names_in(LATEST, "resumed/", ".json")]
)
def test_results_resume_as_they_did(name):
    if not is_of_this_jax("0.2.0"):
        pytest.skip("A result resumes only under the JAX that made it. Run tests.released.record.")
    then = np.array(json.loads(LATEST[f"resumed/{name}.json"]))
    error = then.std(ddof=1) * np.sqrt(1 + 1 / len(then))
    result = unpickle("0.2.0", f"results/{name}")
    for handler in (cases_0_2.FILTERS[name][0](), unpickle("0.2.0", f"handlers/{name}")):
        resumed = handler.resume(result, KEY, *cases_0_2.later_arguments(name))
        assert_within_error(log_density_of_data(resumed), error, then.mean(), len(then) - 1)


@pytest.mark.parametrize(
    "name",
    [
        slow_unless(name == "results/GaussianFilter", name)
        for name in ("results/GaussianFilter", "results/EM", "results/SMC2", "chains/bare PMMH")
    ],
)
def test_fits_still_predict(name):
    drawn = smc.predict(KEY, unpickle("0.2.0", name), np.append(cases.Y, np.nan))
    # The next observation of a local level has the mean of the last state.
    change = drawn["y"][:, -1] - drawn["x"][:, -2]
    assert_within_error(change.mean(), change.std() / np.sqrt(len(change)), 0.0)


def assert_goes_on(mcmc, state, version, name):
    recorded = as_today(as_arrays(PICKLES[version][f"states/{name}.npz"]))
    earlier = as_arrays(PICKLES[version][f"chains/{name}.npz"])
    fields = [path.removeprefix("itself.") for path in recorded]
    extra = [field for field in fields if not re.search(r"\bz\b|z_grad|rng_key|algorithm|\.\d|\.q$", field)]
    mcmc.post_warmup_state = state
    mcmc.run(jax.random.key(1), *KERNELS[version][name][1], extra_fields=extra)
    samples, collected = mcmc.get_samples(), mcmc.get_extra_fields()
    for path, before in earlier.items():
        draws = samples[path.removeprefix("get_samples.")]
        assert draws.shape[1:] == before.shape[1:] and np.isfinite(draws).all()
    # The chain moves, and stays within five standard deviations of the prior.
    assert len(np.unique(samples["q"])) > 1 and np.abs(np.log(samples["q"])).max() < 2.5
    assert set(extra) <= set(collected)
    for field in extra:
        if field == "i":
            np.testing.assert_array_equal(
                collected["i"], recorded["itself.i"] + 1 + np.arange(mcmc.num_samples)
            )
        elif field.endswith(
            ("adapt_state.step_size", "adapt_state.covariance", "independence.mean", "interweaving.root")
        ):
            assert_same(np.asarray(collected[field][-1]), recorded[f"itself.{field}"], field)


@pytest.mark.parametrize(
    ("version", "name"),
    [slow_unless(version == "0.1.0", version, name) for version in VERSIONS for name in KERNELS[version]],
)
def test_a_chain_state_goes_on_in_a_new_kernel(version, name):
    mcmc = MCMC(KERNELS[version][name][0](), num_warmup=150, num_samples=30, progress_bar=False)
    assert_goes_on(mcmc, unpickle(version, f"states/{name}"), version, name)


@pytest.mark.parametrize(
    ("version", "name"),
    [slow_unless(True, "0.1.0", name) for name in ("bare PMMH", "ParticleGibbs")]
    + [slow_unless(name == "bare PMMH by TwistedPF", "0.2.0", name) for name in KERNELS["0.2.0"]],
)
def test_a_pickled_mcmc_goes_on(version, name):
    mcmc = unpickle(version, f"chains/{name}")
    assert_goes_on(mcmc, mcmc.last_state, version, name)
    if (version, name) == ("0.1.0", "bare PMMH"):
        assert 0 <= mcmc.last_state.adapt_state.independence.share() <= 0.9


@pytest.mark.parametrize("version", PICKLES)
def test_every_pickled_mcmc_opens(version):
    names = [name[: -len(".pickle")] for name in PICKLES[version] if re.fullmatch(r"chains/.*\.pickle", name)]
    assert names
    for name in names:
        assert isinstance(unpickle(version, name).sampler, MCMCKernel), name
