"""Promises about the package as a whole: its imports, and what importing it does."""

import ast
import collections
import inspect
import subprocess
import sys
import types
from pathlib import Path

import pytest

import numpyro_smc as smc

ROOT = Path(smc.__file__).parent
# From the top down. Folders in one string may not import each other.
LAYERS = [
    "storage extend",
    "migrations",
    "output",
    "mcmc learning smc2 checking",
    "choosing",
    "tracking",
    "estimates",
    "smoothing",
    "filters",
    "proposals",
    "model",
    "gaussian",
    "particles",
    "compiling progress",
    "errors _private version",
]


def imports():
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((path.relative_to(ROOT), f"{node.module}.{one.name}") for one in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.relative_to(ROOT), one.name) for one in node.names)


def test_imports_go_downwards():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for path, name in imports():
        if name.startswith("numpyro_smc.") and path != Path("__init__.py"):
            own, other = Path(path.parts[0]).stem, name.split(".")[1]
            assert own == other or depth[own] < depth[other], (path, name)


def test_folders_are_small_and_say_what_they_are_for():
    for header in ROOT.rglob("__init__.py"):
        assert len(list(header.parent.glob("*.py"))) <= 15, header
        assert len(ast.get_docstring(ast.parse(header.read_text())).split()) >= 10, header


def test_private_imports_are_in_one_module():
    for path, name in imports():
        package, *parts = name.split(".")
        if package in ("numpyro", "jax", "arviz") and any(part.startswith("_") for part in parts):
            assert path == Path("_private.py"), (path, name)


def test_public_names_have_docstrings_and_a_place_in_the_reference():
    reference = " ".join(page.read_text() for page in Path(__file__).parents[1].glob("docs/api/*.md")).split()
    for name in set(smc.__all__) - {"__version__"}:
        assert inspect.getdoc(getattr(smc, name)) and f"numpyro_smc.{name}" in reference, name


def test_no_two_classes_share_a_name():
    nodes = [node for path in ROOT.rglob("*.py") for node in ast.parse(path.read_text()).body]
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    # Both are released, as `smc.rules.Unscented` and `smc.proposals.Unscented`.
    assert {name for name, count in names.items() if count > 1 and name[0] != "_"} == {"Unscented"}


def test_a_result_shows_only_documented_members():
    for cls in (getattr(smc, name) for name in smc.__all__ if name.endswith("Result")):
        text = " ".join(base.__doc__ for base in cls.__mro__)
        for name in (name for name in dir(cls) if not name.startswith("_")):
            member = inspect.getattr_static(cls, name)
            is_described = isinstance(member, property | types.FunctionType) and inspect.getdoc(
                getattr(cls, name)
            )
            assert is_described or f":ivar {name}:" in text, (cls, name)


@pytest.mark.versions
def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, warnings
import jax, numpyro

def settings():
    validation = numpyro.distributions.Distribution._validate_args
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), validation

before = settings()
import numpyro_smc
assert settings() == before
assert not {"arviz", "matplotlib", "xarray", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT.parent)
