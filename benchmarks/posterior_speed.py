"""ESS per second beside tuned NUTS or a bootstrap filter: `python -m benchmarks.posterior_speed`.

Every run is one chain in a new process, and our kernels get no options. Seconds include warm-up and
compilation, but not imports. The ESS is the least over the parameters, and is rough below about 100. Each
result is added to a file and not run again, so the tables can be made a piece at a time.
"""

import argparse
import hashlib
import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
from numpyro.diagnostics import effective_sample_size

from benchmarks.filter_speed import print_row
from benchmarks.posterior_models import CASES, HARD_CASES, LARGE_CASES, SMOOTH_CASES
from benchmarks.posterior_peers import PEER_CASES, PEERS, start_from
from examples.csv_files import add_file_options
from examples.volatility import read_returns

ROOT = Path(__file__).parents[1]
# The title, and the share of the draws that each takes. The slow ones get fewer.
SAMPLERS = {
    "tuned": ("NUTS, tuned by hand", 1.0),
    "bootstrap": ("`PMMH` with a bootstrap filter", 1.0),
    "pmmh": ("`PMMH`", 1.0),
    "gibbs": ("`ParticleGibbs`", 1.0),
    "nuts": ("NUTS", 1.0),
    "pypomp": ("pypomp's PMMH", 0.6),
    "particles": ("particles' PMMH", 0.2),
}
BOOTSTRAP_SHARES = {"influenza": 0.2, "measles": 0.05, "seir": 1.0, "movement": 0.2}


def can_run(sampler, case):
    if sampler in PEERS:
        return case in PEER_CASES[sampler]
    if sampler == "nuts":
        return case in SMOOTH_CASES and case != "geyser"
    return {"tuned": CASES[case].tuned, "bootstrap": CASES[case].bootstrap}.get(sampler, True)


def digest(*parts):
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def source_of(sampler):
    """A digest of the code that a run depends on."""
    package = (
        sorted((ROOT / "numpyro_smc").rglob("*.py")) if sampler in ("bootstrap", "pmmh", "gibbs") else []
    )
    models = [ROOT / f"benchmarks/{name}.py" for name in ("posterior_models", "hard_models", "measles")]
    return digest([path.read_text() for path in [*models, *package]])


def summary(draws):
    """The mean, its Monte Carlo error and the ESS of each element of each parameter."""
    found = {}
    for name, values in draws.items():
        for index in np.ndindex(values.shape[1:]):
            chain = values[(slice(None), *index)]
            # The estimate means nothing for a chain that has hardly moved.
            with np.errstate(invalid="ignore", divide="ignore"):
                ess = np.clip(np.nan_to_num(effective_sample_size(chain[None])), 1, len(np.unique(chain)))
            label = f"{name}{list(index)}" if index else name
            found[label] = {"mean": chain.mean(), "error": chain.std() / np.sqrt(ess), "ess": float(ess)}
    return found


def measure(python, task):
    command = [python, "-m", "benchmarks.posteriors"]
    output = subprocess.run(
        command, input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT
    )
    report = json.loads(output.stdout.splitlines()[-1])
    draws = {name: np.array(values) for name, values in report.pop("draws").items()}
    return report | {"parameters": summary(draws), "start": start_from(task["case"], draws)}


def results_of(options):
    """`{(case, sampler): [a result for each seed]}`, from the file or from new runs."""
    lines = options.results.read_text().splitlines() if options.results.exists() else []
    stored = {one["key"]: one for one in map(json.loads, lines)}
    options.results.parent.mkdir(parents=True, exist_ok=True)
    found = {}
    for case in options.cases:
        data = [part.tolist() for part in data_of(case, options)]
        for sampler in (name for name in SAMPLERS if name in options.samplers and can_run(name, case)):
            share = BOOTSTRAP_SHARES[case] if sampler == "bootstrap" else SAMPLERS[sampler][1]
            lengths = [max(10, round(n * options.fraction * share)) for n in (1000, options.draws)]
            for seed in options.seeds:
                task = {"case": case, "sampler": sampler, "seed": seed}
                task |= {"num_warmup": lengths[0], "num_samples": lengths[1]}
                key = digest(task, data, metadata.version("jax"))
                source = source_of(sampler)
                is_current = key in stored and stored[key]["source"] == source
                if not (is_current or options.no_run):
                    print(f"Running {case}, {sampler}, seed {seed}", file=sys.stderr, flush=True)
                    start = start_for_peer(found, case) if sampler in PEERS else {}
                    python = options.particles_python if sampler == "particles" else sys.executable
                    result = measure(python, task | start | {"data": data})
                    stored[key] = task | {"key": key, "source": source} | result
                    with options.results.open("a") as file:
                        print(json.dumps(stored[key]), file=file)
                if key in stored:
                    is_old = stored[key]["source"] != source
                    found.setdefault((case, sampler), []).append(stored[key] | {"is_old": is_old})
    return found


def data_of(case, options):
    if case != "volatility" or not options.csv:
        return CASES[case].data()
    returns = read_returns(options.csv, options.column, options.encoding, options.decimal)
    if np.isnan(returns).any():
        raise SystemExit("The returns have gaps, which NUTS and the peers cannot take. Remove those rows.")
    return (returns - returns.mean(),)


def reference_of(found, case):
    """The runs that others are compared with: those of tuned NUTS, or else of the bootstrap filter."""
    return found.get((case, "tuned" if CASES[case].tuned else "bootstrap"), [])


def start_for_peer(found, case):
    if not (runs := found.get((case, "tuned" if CASES[case].tuned else "pmmh"))):
        raise SystemExit("The peers start from another sampler's draws: add tuned and pmmh to --samplers.")
    return runs[0]["start"]


def least_ess(run):
    return min(one["ess"] for one in run["parameters"].values())


def rate(runs):
    return np.median([least_ess(run) / run["seconds"] for run in runs])


def pooled(runs, label):
    """A posterior mean over all seeds, and its Monte Carlo error."""
    means, errors = np.array(
        [[run["parameters"][label][name] for name in ("mean", "error")] for run in runs]
    ).T
    return means.mean(), np.linalg.norm(errors) / len(runs)


def distances(runs, reference):
    """How far each mean lies from the reference's, in standard errors of their difference."""
    if not reference or runs is reference:
        return {}
    pairs = {label: (pooled(runs, label), pooled(reference, label)) for label in runs[0]["parameters"]}
    return {label: (own[0] - other[0]) / np.hypot(own[1], other[1]) for label, (own, other) in pairs.items()}


def print_header(*titles):
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_speed(found):
    print(f"\nMedians over the seeds, on JAX {metadata.version('jax')}")
    titles = "Seeds", "Draws", "Seconds", "CPU seconds", "Least ESS", "ESS per second", "Over the reference"
    print_header("Case", "Sampler", *titles, "Farthest mean, in errors", "Runs that warned")
    ratios = {}
    for (case, sampler), runs in found.items():
        reference = reference_of(found, case)
        ratio = rate(runs) / rate(reference) if reference and runs is not reference else None
        if ratio:
            peer = SAMPLERS[reference[0]["sampler"]][0]
            ratios.setdefault((SAMPLERS[sampler][0], peer), []).append(ratio)
        far = max(map(abs, distances(runs, reference).values()), default=None)
        print_row(
            case,
            SAMPLERS[sampler][0] + " (from other code)" * any(run["is_old"] for run in runs),
            str(len(runs)),
            f"{runs[0]['num_samples']:,}",
            *(f"{np.median([run[name] for run in runs]):.1f}" for name in ("seconds", "cpu_seconds")),
            f"{np.median([least_ess(run) for run in runs]):,.0f}",
            f"{rate(runs):.3g}",
            f"{ratio:.2g}" if ratio else "",
            "" if far is None else f"{far:.1f}",
            str(sum(bool(run["warnings"]) for run in runs)),
        )
    print_header("Sampler", "Over", "Cases", "Geometric mean", "Least")
    for titles, values in ratios.items():
        mean = np.exp(np.log(values).mean())
        print_row(*titles, str(len(values)), f"{mean:.2g}", f"{min(values):.2g}")


def print_means(found):
    print("\nPosterior means, and in brackets their distances from the reference in standard errors")
    samplers = [name for name in SAMPLERS if any(name == sampler for _, sampler in found)]
    print_header("Case", "Parameter", *(SAMPLERS[name][0] for name in samplers))
    rows = {}
    for (case, sampler), runs in found.items():
        away = distances(runs, reference_of(found, case))
        for label in runs[0]["parameters"]:
            cell = f"{pooled(runs, label)[0]:.4g}" + (f" ({away[label]:+.1f})" if away else "")
            rows.setdefault((case, label), {})[sampler] = cell
    for names, cells in rows.items():
        print_row(*names, *(cells.get(name, "") for name in samplers))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(SMOOTH_CASES))
    for option, cases in (("--large", LARGE_CASES), ("--hard", HARD_CASES)):
        parser.add_argument(option, dest="cases", action="store_const", const=list(cases), help="those cases")
    parser.add_argument(
        "--samplers", nargs="+", choices=SAMPLERS, default=["tuned", "bootstrap", "pmmh", "gibbs"]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--draws", type=int, default=4000, help="after 1,000 iterations of warm-up")
    parser.add_argument("--fraction", type=float, default=1.0, help="of all those iterations")
    parser.add_argument("--results", type=Path, default=ROOT / "build/posteriors.jsonl")
    parser.add_argument("--no-run", action="store_true", help="show the stored results, of other code too")
    parser.add_argument("--particles-python", default=sys.executable, help="a Python that has `particles`")
    parser.add_argument("--csv", type=Path, help="a file of returns in percent, in place of the S&P 500's")
    parser.add_argument("--column", default="return", help="the column of --csv that holds them")
    add_file_options(parser)
    found = results_of(parser.parse_args())
    print_means(found)
    print_speed(found)


if __name__ == "__main__":
    main()
