"""Fails unless this environment's JAX is newer than the oldest that the package supports."""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version


def oldest_jax():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (jax,) = (one for one in map(Requirement, project["dependencies"]) if one.name == "jax")
    (bound,) = (one for one in jax.specifier if one.operator == ">=")
    return Version(bound.version)


if __name__ == "__main__":
    installed = Version(metadata.version("jax"))
    if installed <= oldest_jax():
        sys.exit(
            f"{sys.prefix} has JAX {installed}, which is not newer than the oldest that is supported. "
            "Delete that environment, and set NEW_PYTHON to a Python for which a newer JAX exists."
        )
