"""What the last release's manual shows still works. See `record.py`."""

import dataclasses
import re

import pytest

import numpyro_smc as smc
from tests.released.reading import STORED, VERSIONS, read_archive
from tests.test_docs import ROOT, run_page

MANUAL = read_archive(STORED / VERSIONS[-1] / "manual.tar.xz")
NAMES = MANUAL.pop("names").decode().split()
UPGRADED = {"docs/architecture.md"}  # CHANGELOG.md has the steps for its extensions.
# That manual has chains of 100 draws, which get a true warning today. Any other warning fails a page.
PREAMBLE = b'```python\nimport warnings\nwarnings.filterwarnings("ignore", "A chain is too short")\n```\n\n'


def code_of(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def is_run_today(page):
    return (ROOT / page).exists() and code_of((ROOT / page).read_text()) == code_of(MANUAL[page].decode())


def exists(name):
    owner = smc
    *path, member = name.split(".")[1:]
    for part in path:
        owner = getattr(owner, part)
    # A field without a default is no attribute of its class.
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return hasattr(owner, member) or member in (field.name for field in fields)


def test_the_names_in_its_reference_exist():
    assert NAMES and not [name for name in NAMES if not exists(name)]


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in MANUAL if page not in UPGRADED and not is_run_today(page)])
def test_a_page_that_has_changed_since_still_runs(page, tmp_path):
    (tmp_path / "page.md").write_bytes(PREAMBLE + MANUAL[page])
    run = run_page(tmp_path / "page.md", tmp_path)
    assert run.returncode == 0, run.stderr[-5000:]
