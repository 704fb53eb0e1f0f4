"""The filter beside its peers: `python -m benchmarks.filter_speed VENV...`, one process at a time."""

import json
import subprocess
import sys

from benchmarks.filters import BUILDERS
from benchmarks.posterior_models import sp500
from benchmarks.timing import SIZES
from benchmarks.workloads import WORK


def reports_from(environments, returns):
    for environment in environments:
        for name in BUILDERS:
            command = [f"{environment}/bin/python", "-m", "benchmarks.timing", name]
            output = subprocess.run(
                command, input=json.dumps(returns), stdout=subprocess.PIPE, text=True, check=True
            )
            if output.stdout:
                yield {"name": name, **json.loads(output.stdout.splitlines()[-1])}


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_table(title, reports):
    sizes = [str(size) for size in sorted(SIZES)]
    print(f"\n{title}: ns per particle and step\n")
    print_row("Library", "JAX", *(f"N={int(size):,}" for size in sizes), "First call, s", "Log-likelihood")
    print_row(*["---"] * (4 + len(sizes)))
    for report in reports:
        figures = report["figures"][title]
        times = (f"{figures[size]['ns']:.1f}" for size in sizes)
        first = figures[str(SIZES[0])]["first"]
        mean = figures[sizes[-1]]["mean"]
        print_row(
            f"{report['name']} {report['version']}",
            report["jax"] or "",
            *times,
            f"{first:.1f}",
            f"{mean:.1f}",
        )
    for ours in (report for report in reports if report["name"] == "numpyro_smc"):
        peers = [
            r
            for r in reports
            if r["name"] not in (ours["name"], "c_loop") and r["jax"] in (None, ours["jax"])
        ]
        ratios = (
            min(peer["figures"][title][size]["ns"] for peer in peers) / ours["figures"][title][size]["ns"]
            for size in sizes
        )
        print_row("Fastest peer / ours", ours["jax"], *(f"{ratio:.1f}" for ratio in ratios), "", "")


def main(environments):
    reports = list(reports_from(environments, sp500()[0].tolist()))
    for title in WORK:
        print_table(title, [report for report in reports if title in report["figures"]])


if __name__ == "__main__":
    main(sys.argv[1:])
