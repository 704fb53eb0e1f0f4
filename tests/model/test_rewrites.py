"""Each form in docs/rewrites.md is refused with a pointer to its own section, and its rewrite is right."""

import re
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY

PAGE = (Path(__file__).parents[2] / "docs" / "rewrites.md").read_text()
FLOW = np.array([1120.0, 1160, 963, 1210, 1160, 1160, 813, 1230])


def functions_in(text):
    names = {"numpyro": numpyro, "dist": dist, "scan": scan}
    for block in re.findall(r"```python\n(def .*?)```", text, re.DOTALL):
        exec(block, names)
        yield names[re.match(r"def (\w+)", block)[1]]


@pytest.mark.parametrize("section", PAGE.split("\n## ")[1:5], ids=lambda section: section.split("\n")[0])
def test_form_is_refused(section):
    with pytest.raises(smc.ModelError, match=f'See "{section.splitlines()[0]}" in docs/rewrites.md'):
        smc.SIR(next(functions_in(section)), num_particles=5).run(KEY, FLOW)


@pytest.mark.slow
def test_rewrites_are_the_same_model():
    truth = exact.local_level_log_likelihood(FLOW, 38.0, 123.0, 1000.0, 0.0)
    models = {model.__name__: model for model in functions_in(PAGE)}
    for name in ("after", "noise_in_the_step"):
        np.testing.assert_allclose(
            smc.GaussianFilter(models[name]).log_likelihood(KEY, FLOW), truth, rtol=1e-5
        )
