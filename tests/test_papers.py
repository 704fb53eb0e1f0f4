"""The quick rows of the papers' tables, against the manual's figures and the published ones."""

import contextlib
import importlib
import io
import re
from pathlib import Path

import numpy as np
import pytest

from examples.papers import gaussian_proposals as thesis
from examples.papers.__main__ import TOPICS
from tests.checks import assert_within_error

PAGES = Path(__file__).parents[1] / "docs" / "papers"
FIGURE = re.compile(r"(\S+) ± (\S+)")
# By topic: how many figures its quick rows have, and the fewest independent runs behind one.
SIZES = {
    "bates": (9, 30),
    "bates_parameters": (8, 5),
    "bearings": (20, 400),
    "em": (28, 20),
    "filter_comparison": (3, 1000),
    "gaussian_proposals": (31, 10),
    "joint_map": (6, 10),
    "marginal_map": (10, 20),
    "marginalized_parameters": (6, 100),
    "online_parameters": (18, 40),
    "smoothed_map": (28, 30),
    "smoothed_parameters": (3, 10),
    "split_gaussian": (6, 200),
}
IN_CI = ["filter_comparison"]


def rows_of(text):
    """The cells of each row of a Markdown table that has a figure with an error."""
    lines = [line for line in text.splitlines() if line.startswith("|") and FIGURE.search(line)]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def quick_rows(topic):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        importlib.import_module(f"examples.papers.{topic}").main(quick=True)
    assert not re.search(r"\b(nan|inf)\b", printed.getvalue())
    print(printed.getvalue())  # shown on failure
    return rows_of(printed.getvalue())


def figures_of(row):
    return {
        place: tuple(map(float, m.groups())) for place, cell in enumerate(row) if (m := FIGURE.match(cell))
    }


def counterpart(row, manual):
    """The manual's row with figures in the same places, and most of the same labels."""
    alike = [
        other for other in manual if other[0] == row[0] and figures_of(row).keys() <= figures_of(other).keys()
    ]
    labels = [place for place in range(len(row)) if place not in figures_of(row)]
    return max(
        alike, key=lambda other: (sum(other[p : p + 1] == [row[p]] for p in labels), len(other) == len(row))
    )


def assert_as_in_manual(topic, rows):
    page = PAGES / f"{topic}.md"
    manual, (count, runs) = (
        rows_of((page if page.exists() else PAGES / "parameters.md").read_text()),
        SIZES[topic],
    )
    pairs = []
    for row in rows:
        # Two tables may label a row alike. They come in the same order.
        manual.remove(other := counterpart(row, manual))
        pairs += [(*figure, *figures_of(other)[place]) for place, figure in figures_of(row).items()]
    assert len(pairs) == count
    found, found_error, stated, stated_error = np.transpose(pairs)
    # Those tables give the spread of single runs.
    error = np.hypot(found_error, stated_error) / (runs**0.5 if topic == "online_parameters" else 1)
    assert_within_error(found, error, stated, degrees=2 * (runs - 1))


@pytest.mark.heavy
@pytest.mark.parametrize(
    "topic",
    [
        pytest.param(topic, marks=pytest.mark.exact if topic in IN_CI else pytest.mark.slow)
        for topic in TOPICS
    ],
)
def test_papers(topic):
    assert_as_in_manual(topic, quick_rows(topic))


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("is_polynomial", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_quadrature_proposal_has_the_published_error_and_resamplings(is_polynomial):
    data = thesis.simulate(thesis.growth, (is_polynomial,), 100)
    found, error = np.transpose(thesis.accuracy(thesis.growth, (is_polynomial,), "GHQ", 100, data))
    published = (thesis.TABLE_1 if is_polynomial else thesis.TABLE_2)[100][
        list(thesis.PROPOSALS).index("GHQ")
    ]
    # The thesis has as many series, and so the same error.
    assert_within_error(found, 2**0.5 * error, published, degrees=99)


@pytest.mark.parametrize("page", sorted(PAGES.glob("*.md")), ids=lambda page: page.stem)
def test_every_column_has_a_heading(page):
    tables = re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE)
    assert tables
    for table in tables:
        header, rule, *rows = (line.split("|")[1:-1] for line in table.splitlines())
        assert set(rule) == {" --- "} and all(cell.strip() for cell in header), table
        assert {len(row) for row in [rule, *rows]} == {len(header)}, table


def test_a_figure_that_moves_is_noticed():
    row = rows_of((PAGES / "filter_comparison.md").read_text())[0]
    assert_as_in_manual("filter_comparison", [row])
    value, error = figures_of(row)[1]
    with pytest.raises(AssertionError):
        assert_as_in_manual("filter_comparison", [[row[0], f"{value + 7 * error} ± {error}", *row[2:]]])
