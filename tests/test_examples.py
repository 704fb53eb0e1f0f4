"""The examples in their quick mode, and the code in the README."""

import re
import runpy
import sys
from pathlib import Path

import arviz as az
import matplotlib
import pytest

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


def test_readme():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert names["idata"].posterior["x"].dims == ("chain", "draw", "time")
