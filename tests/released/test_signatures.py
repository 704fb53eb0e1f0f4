"""Every call that a release accepted is still accepted."""

import inspect
import json

import pytest

import numpyro_smc as smc
from tests.released.reading import STORED, VERSIONS, public_names, resolve

pytestmark = pytest.mark.versions


def breaks(released, function):
    """How a call that fits the parameters `released` could fail on `function`, or reach another parameter."""
    old, new = inspect.signature(eval(f"lambda {released[1:-1]}: None")), inspect.signature(function)
    named = [p for p in old.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    kinds = {p.kind for p in old.parameters.values()}
    for given in (named, [p for p in named if p.default is p.empty]):
        positional = [p for p in given if p.kind != p.KEYWORD_ONLY]
        for count in range(sum(p.kind == p.POSITIONAL_ONLY for p in given), len(positional) + 1):
            args, kwargs = [p.name for p in given[:count]], {p.name: p.name for p in given[count:]}
            if inspect.Parameter.VAR_POSITIONAL in kinds and count == len(positional):
                args.append("more")
            if "**kwargs" in released:
                kwargs["more"] = "more"
            try:
                then, now = old.bind(*args, **kwargs).arguments, new.bind(*args, **kwargs).arguments
            except TypeError as error:
                return str(error)
            if moved := [name for name in then.keys() & now.keys() if then[name] != now[name]]:
                return f"{moved} moved"
    return None


@pytest.mark.parametrize("version", VERSIONS)
def test_released_names_exist_and_take_the_released_calls(version):
    broken = {}
    for path, parameters in json.loads((STORED / version / "signatures.json").read_text()).items():
        owner, _, member = path.rpartition(".")
        if parameters is None and ":" in owner:
            # A field without a default is no attribute of its class.
            assert member in public_names(resolve(owner)) or hasattr(resolve(owner), member), path
        elif (found := resolve(path)) and parameters and (reason := breaks(parameters, found)):
            broken[path] = reason
        if ":" not in owner:
            module, name = path.split(":")
            assert name in resolve(f"{module}:").__all__
    # The manual does not show this method, which serves the other layers.
    assert broken.keys() <= {"numpyro_smc:AutoFilter.choice"}


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, c=0, b=0: None,
        lambda a, b, *, c=0: None,
        lambda a, *, b=0, c=0: None,
        lambda z, b=0, *, c=0: None,
        lambda a, b=0: None,
        lambda a, b=0, *, c=0, d: None,
    ],
)
def test_a_changed_signature_is_noticed(changed):
    assert breaks("(a, b=..., *, c=...)", changed)
    assert not breaks("(a, b=..., *, c=...)", lambda a, b=0, c=0, *, d=0: None)


@pytest.mark.parametrize("name", ["AugmentedPF", "AuxiliaryPF", "GaussianPF", "LiuWest"])
def test_filters_pass_on_the_options_of_sir(name):
    options = {"params": {}, "proposal": None, "resampling": "stratified", "ess_threshold": 0.7}
    options |= {"initial_state": None, "store_history": False} | ({"scale": 0.1} if "Aug" in name else {})
    assert getattr(smc, name)(num_particles=8, **options).num_particles == 8
