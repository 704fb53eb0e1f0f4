"""The examples in their quick mode, and the code in the README."""

import importlib
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import matplotlib
import numpy as np
import pytest

from examples import count_animals, pedestrians, volatility
from examples.papers.__main__ import TOPICS

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, "--quick", *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("nile", "x"),
        pytest.param("volatility", "h", marks=pytest.mark.slow),
        pytest.param("thirty_targets", "c", marks=pytest.mark.slow),
        pytest.param("count_animals", "animal", marks=pytest.mark.slow),
        pytest.param("pedestrians", "person", marks=pytest.mark.slow),
    ],
)
def test_example(name, site, tmp_path, monkeypatch):
    run_example(name, monkeypatch, "--output", tmp_path)
    assert az.from_netcdf(tmp_path / "posterior.nc").posterior[site].dims == ("chain", "draw", "time")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_volatility_names_a_missing_column(tmp_path, monkeypatch):
    (tmp_path / "returns.csv").write_text("day,change\n1,0.5\n")
    with pytest.raises(SystemExit, match=r"no column 'return', only \['day', 'change'\]"):
        run_example("volatility", monkeypatch, "--csv", tmp_path / "returns.csv")


def test_returns_keep_their_gaps_and_refuse_decimal_commas(tmp_path):
    (file := tmp_path / "returns.csv").write_text("return\n0.5\nNaN\n-1\n\n")
    np.testing.assert_array_equal(volatility.read_returns(file, "return"), [0.5, np.nan, -1])
    file.write_text("return\n0,5\n-1,25\n")
    with pytest.raises(SystemExit, match="decimal points"):
        volatility.read_returns(file, "return")


@pytest.mark.parametrize("row", ["1,10,20,5,8,0.9", "1,10,,5,8", "1.5,10,20,5,8"])
def test_a_faulty_box_is_refused(row, tmp_path):
    (file := tmp_path / "boxes.csv").write_text(f"frame,left,top,width,height\n{row}\n")
    with pytest.raises(SystemExit, match="Cannot read"):
        pedestrians.read_boxes(file, None, ["frame", *pedestrians.BOX])


SIGHTINGS = "date,east,north\n2024-03-01,1.5,2\n2024-03-02,3,4\n2024-03-04,5,6\n"


def read_sightings(tmp_path, content):
    (tmp_path / "sightings.csv").write_bytes(content)
    options = SimpleNamespace(
        date="date", east="east", north="north", id=None, date_format="ISO8601", encoding="utf-8-sig"
    )
    return count_animals.read_sightings(tmp_path / "sightings.csv", options)


@pytest.mark.parametrize(
    "content",
    [
        SIGHTINGS.encode("utf-8-sig"),
        SIGHTINGS.replace(",", "\t").encode("utf-16"),
        (SIGHTINGS.replace(",", " ; ") + ";;\n\n").encode(),
    ],
)
def test_sightings_as_spreadsheets_save_them(content, tmp_path):
    table = read_sightings(tmp_path, content)
    assert list(table["east"]) == [1.5, 3, 5] and list(table["date"].dt.day) == [1, 2, 4]


def test_ambiguous_date_is_not_guessed(tmp_path):
    with pytest.raises(SystemExit, match=r"line 3: cannot read date '02/03/2024'\. Set --date-format"):
        read_sightings(tmp_path, SIGHTINGS.replace("2024-03-02", "02/03/2024").encode())


def run_code_in(page, names):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, names)
    return names


@pytest.fixture(scope="module")
def readme():
    return run_code_in("README.md", {})


@pytest.mark.slow
def test_readme(readme):
    assert readme["idata"].posterior["x"].dims == ("chain", "draw", "time")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(page.name for page in ROOT.glob("docs/*.md") if "```python" in page.read_text())
)
def test_docs(page, readme):
    names = dict(readme)
    if page in ("filters.md", "mcmc.md"):
        # A proposal of one's own, and stock NUTS, take no gaps.
        exec("from numpyro.infer import NUTS, Gibbs; y = np.nan_to_num(y, nan=1000.0)", names)
    run_code_in(f"docs/{page}", names)


@pytest.mark.slow
@pytest.mark.parametrize("topic", TOPICS)
def test_papers(topic, capsys):
    importlib.import_module(f"examples.papers.{topic}").main(quick=True)
    printed = capsys.readouterr().out
    assert "| --- |" in printed and "nan" not in printed.split()


@pytest.mark.slow
def test_terrain(tmp_path, monkeypatch, capsys):
    run_example("terrain", monkeypatch, "--output", tmp_path)
    ruled_out = [int(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:4]]
    assert ruled_out[0] > 5 and ruled_out[1:] == [0, 0] and (tmp_path / "terrain.png").exists()
