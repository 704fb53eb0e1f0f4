"""The examples in their quick mode."""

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
    monkeypatch.syspath_prepend(ROOT / "examples")  # as Python does for a script
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.versions
@pytest.mark.parametrize(
    ("name", "site"),
    [
        pytest.param("nile", "x", marks=pytest.mark.exact),
        pytest.param("volatility", "h", marks=pytest.mark.slow),
        pytest.param("thirty_targets", "c", marks=pytest.mark.slow),
        pytest.param("count_animals", "animal", marks=pytest.mark.slow),
        pytest.param("ship_radar", "boat", marks=pytest.mark.slow),
        pytest.param("pedestrians", "person", marks=pytest.mark.slow),
        pytest.param("molecules", "molecule", marks=pytest.mark.slow),
    ],
)
def test_example(name, site, tmp_path, monkeypatch):
    run_example(name, monkeypatch, "--output", tmp_path)
    assert az.from_netcdf(tmp_path / "posterior.nc").posterior[site].dims == ("chain", "draw", "time")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("volatility", "--csv FILE", r"no column 'return', only \['Day', 'X', 'Y'\].*--column"),
        ("volatility", "--csv FILE --column y --decimal ,", "line 2: cannot read y '0.5'"),
        ("count_animals", "FILE --date day --east x --north y", "01 February 2024 or 02 January 2024"),
        (
            "count_animals",
            "FILE --date Day --east X --north Y --date-format %d/%m/%Y --encoding latin-1",
            "has 1 sightings",
        ),
        ("pedestrians", "--detections FILE", "no column 'frame'"),
        ("molecules", "FILE", "no column 'frame'.*--frame"),
        ("pedestrians", "--truth FILE", "no column 'frame'"),
    ],
)
def test_command_lines_reach_the_reader(name, arguments, message, tmp_path, monkeypatch):
    (file := tmp_path / "file.csv").write_text("Day,X,Y\n01/02/2024,1,0.5\n")
    monkeypatch.setattr("numpyro.set_host_device_count", lambda count: None)
    words = [file if word == "FILE" else word for word in arguments.split()]
    with pytest.raises(SystemExit, match=message):
        run_example(name, monkeypatch, *words, "--output", tmp_path)


def test_boxes_are_read_in_motchallenges_format(tmp_path):
    from examples.pedestrians import BOX, as_scans, read_boxes

    lines = (
        "1,-1,10.5,20,30,60,0.9,-1,-1,-1",
        "1,-1,200.125,20,30,60,0.5,-1,-1,-1",
        "3,-1,12,20,30,60,0.7,-1,-1,-1",
    )
    (file := tmp_path / "det.txt").write_text("\n".join(lines))
    frames, boxes, ranks = as_scans(read_boxes(file, None, ["frame", *BOX]))
    assert list(frames) == [1, 1, 2, 3] and list(boxes[[0, 1, 3], 0]) == [25.5, 215.125, 27]
    assert ranks[1] < ranks[3] < ranks[0]


def test_ground_truth_that_is_flagged_0_does_not_count(tmp_path):
    from examples.pedestrians import BOX, read_boxes

    (file := tmp_path / "gt.txt").write_text("1,4,10,20,30,60,1,1,0.8\n1,9,300,20,90,50,0,3,1\n")
    assert list(read_boxes(file, None, ["frame", "id", *BOX])["id"]) == [4]
    assert len(read_boxes(file, None, ["frame", *BOX])) == 2  # a detection may have a score of 0


@pytest.mark.slow
def test_terrain(tmp_path, monkeypatch, capsys):
    run_example("terrain", monkeypatch, "--output", tmp_path)
    ruled_out = [int(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:4]]
    assert ruled_out[0] > 5 and ruled_out[1:] == [0, 0] and (tmp_path / "terrain.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:IteratedFiltering has not converged")
def test_outbreak(tmp_path, monkeypatch, capsys):
    run_example("outbreak", monkeypatch, "--output", tmp_path)
    assert "favour: infectious in bed" in capsys.readouterr().out and (tmp_path / "outbreak.png").exists()


@pytest.mark.heavy
@pytest.mark.exact
def test_demo(tmp_path, monkeypatch, capsys):
    run_example("demo", monkeypatch, "--output", tmp_path)
    mean, *modes = (
        int(line.split()[-3]) for line in capsys.readouterr().out.splitlines() if " of 50" in line
    )
    assert mean > max(modes) and (tmp_path / "demo.png").exists()
