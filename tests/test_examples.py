"""The examples in their quick mode, and the code in the README."""

import re
import runpy
import sys
from pathlib import Path

import arviz as az
import matplotlib
import pytest

pytestmark = pytest.mark.usefixtures("quick_compile")
ROOT = Path(__file__).parents[1]
matplotlib.use("agg")


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, "--quick", *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(("name", "site"), [("nile", "x"), ("volatility", "h")])
def test_example(name, site, tmp_path, monkeypatch):
    run_example(name, monkeypatch, "--output", tmp_path)
    assert az.from_netcdf(tmp_path / "posterior.nc").posterior[site].shape == (2, 100, 100)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_volatility_names_a_missing_column(tmp_path, monkeypatch):
    (tmp_path / "returns.csv").write_text("day,change\n1,0.5\n")
    with pytest.raises(SystemExit, match=r"no column 'return', only \['day', 'change'\]"):
        run_example("volatility", monkeypatch, "--csv", tmp_path / "returns.csv")


def run_code_in(page, names):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, names)
    return names


def test_readme():
    names = run_code_in("README.md", {})
    assert names["idata"].posterior["x"].dims == ("chain", "draw", "time")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["filters", "mcmc"])
def test_docs(page):
    names = run_code_in("README.md", {})
    exec("from numpyro.infer import NUTS, Gibbs; y = np.nan_to_num(y, nan=1000.0)", names)
    run_code_in(f"docs/{page}.md", names)
