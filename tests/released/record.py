"""Makes the files in `stored` by running a release, which it takes from git.

Run `python -m tests.released.record 0.2.0` in each environment whose JAX or ArviZ should have files of its
own.
"""

import contextlib
import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import arviz as az
import jax
from numpyro.infer.hmc import HMCState

import numpyro_smc as smc
from tests.released import cases, cases_0_2
from tests.released.reading import (
    STORED,
    USES,
    as_bytes,
    contents,
    flatten,
    log_density_of_data,
    options_of,
    public_names,
    use,
)

# By version: the commit, and what to store.
RELEASES = {"0.1.0": ("a568e14", cases), "0.2.0": ("d27b725", cases_0_2)}
NUM_RESUMPTIONS = 20
# What results offer to the package's other layers, and not to users.
MACHINERY = {"carried", "contents", "each", "end", "ending", "layout", "model", "origin", "own_layout"}
MACHINERY |= {"places", "stacked", "stream"}
ROOT = Path(__file__).parents[2]


def manual(commit):
    """The release's pages, and in "names" the path of everything that its API reference shows."""
    archived = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archived)) as archive:
        archive.extractall(folder, filter="data")
        root = Path(folder)
        build = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--config-file", ".ci/mkdocs.yml"]
        subprocess.run(build, cwd=root, check=True)
        reference = "".join(page.read_text() for page in sorted(root.glob("build/site/api/*.html")))
        names = sorted(set(re.findall(r'<h\d id="(numpyro_smc[\w.]+)"', reference)))
        pages = [
            page
            for page in [root / "README.md", *root.glob("docs/**/*.md")]
            if "```python" in page.read_text()
        ]
        return {"names": "\n".join(names).encode()} | {
            str(page.relative_to(root)): page.read_bytes() for page in sorted(pages)
        }


def write_archive(path, files):
    with tarfile.open(f"{path}.tar.xz", "w:xz") as archive:
        for file, content in files.items():
            member = tarfile.TarInfo(file)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def values_of(result):
    """All that the release could read from the result once it had been pickled."""
    restored, values = pickle.loads(pickle.dumps(result)), {}
    names = {*public_names(type(result)), *USES} - {"itself"} - MACHINERY
    for name in ["itself"] if isinstance(result, dict) else names:
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            values |= flatten(use(restored, name), name)
    kept = (path for path in sorted(values) if MACHINERY.isdisjoint(path.split(".")))
    return {path: values[path] for path in kept if values[path].dtype != object}


def handler_files(examples, results):
    """The handlers, and where a pickled result can resume, the log-densities that several keys then give."""
    files = {}
    for name, (make, _) in getattr(examples, "HANDLERS", {}).items():
        handler = make()
        files[f"handlers/{name}.pickle"] = pickle.dumps(handler)
        files[f"handlers/{name}.json"] = json.dumps(options_of(handler)).encode()
        if name not in examples.FILTERS:
            continue
        restored = pickle.loads(pickle.dumps(results[name]))
        keys = jax.random.split(jax.random.key(1), NUM_RESUMPTIONS)
        try:
            resumed = [handler.resume(restored, key, *examples.later_arguments(name)) for key in keys]
        except (TypeError, ValueError) as refusal:
            print(f"{name} does not resume: {refusal}")
        else:
            files[f"resumed/{name}.json"] = json.dumps(list(map(log_density_of_data, resumed))).encode()
    return files


def record(version, folder):
    assert Path(smc.__file__).is_relative_to(folder) and smc.__version__.startswith(version)
    examples = RELEASES[version][1]
    stored = STORED / version
    stored.mkdir(exist_ok=True)
    runs = examples.chains()
    results = examples.results(runs)
    files = {"libraries.pickle": pickle.dumps((jax.numpy.zeros(1), jax.random.key(0), HMCState))}
    for name, result in results.items():
        files[f"results/{name}.pickle"] = pickle.dumps(result)
        files[f"results/{name}.npz"] = as_bytes(values_of(result))
    for name, mcmc in runs.items():
        files[f"states/{name}.pickle"] = pickle.dumps(mcmc.last_state)
        files[f"states/{name}.npz"] = as_bytes(flatten(mcmc.last_state, "itself"))
        files[f"chains/{name}.pickle"] = pickle.dumps(mcmc)
        files[f"chains/{name}.npz"] = as_bytes(flatten(mcmc.get_samples(), "get_samples"))
    files |= handler_files(examples, results)
    write_archive(stored / f"jax-{jax.__version__}", files)
    files = {}
    for name, idata in examples.exports(results, runs).items():
        smc.save(idata, path := Path(folder, "export.nc"))
        files |= {f"{name}.nc": path.read_bytes(), f"{name}.npz": as_bytes(contents(idata))}
    write_archive(stored / f"arviz-{az.__version__}", files)


def main(version):
    source = subprocess.check_output(["git", "archive", RELEASES[version][0], "numpyro_smc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(source)) as archive:
        archive.extractall(folder, filter="data")
        # The working directory comes first on the path, so the release hides today's source.
        code = f"import os; from tests.released.record import record; record({version!r}, os.getcwd())"
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
    if version == max(RELEASES):
        write_archive(STORED / version / "manual", manual(RELEASES[version][0]))


if __name__ == "__main__":
    main(sys.argv[1])
