"""Run the benchmarks, each beside its peer and in a process of its own, and write a report and a chart.

    pip install -e ".[bench]"      # and BART, for the MRI benchmarks
    python scripts/benchmark.py [NAME ...] [--device cuda] [--data FOLDER] [--output FOLDER]

Each benchmark checks both answers. The exit code is 1 if one of them could not run or found a wrong answer; a missed
target is only reported. The report covers every benchmark whose output is in the folder, from earlier runs too.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

NAMES = (
    *("sparco", "batch", "binary", "chunks", "projection", "wavelet", "transforms", "matrices", "sense", "mri"),
    *("penalized", "regression", "coordinates", "spikes", "iteration", "norms", "busy", "startup", "layer"),
    *("gradients", "layer_memory", "mri_memory"),
)
_RESULT = re.compile(r"^Result: (.*): (\S+) \(target: (none|at least|at most) ?(.*)\)$", re.MULTILINE)


def run(name: str, arguments: list[str], output: Path) -> bool:
    """Show the benchmark's output as it comes, and keep it if it succeeds."""
    print(f"\n## {name}", flush=True)
    command, lines = [sys.executable, str(Path(__file__).parent / "benchmarks" / f"{name}.py"), *arguments], []
    (output / f"{name}.md").unlink(missing_ok=True)
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode == 0:
        (output / f"{name}.md").write_text("".join(lines), encoding="utf-8")
    return process.returncode == 0


def chart(results: list[tuple[str, str, str, str]], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [
        (name.replace(", speed-up", ""), float(value), target)
        for name, value, _, target in results
        if "speed-up" in name
    ]
    if not shown:
        path.unlink(missing_ok=True)
        return
    figure = Figure(figsize=(9, 1 + 0.4 * len(shown)), layout="constrained")
    axes = figure.subplots()
    axes.barh([name for name, *_ in shown], [value - 1 for _, value, _ in shown], left=1)
    for place, (_, value, target) in enumerate(shown):
        axes.text(1.05 * max(value, float(target or 1)), place, f"{value:g}x", va="center")
    targets = [(float(target), place) for place, (*_, target) in enumerate(shown) if target]
    axes.scatter([x for x, _ in targets], [y for _, y in targets], c="k", marker="|", s=250, label="target")
    axes.set(xscale="log", xlabel="times faster than the peer")
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; by default all")
    parser.add_argument("--device", default="cpu", help="ours; peers run on the CPU")
    parser.add_argument("--data", help="the folder of third-party signals and scans; by default L1PARETO_DATA")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {min(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    passed_on = ["--device", arguments.device, *(["--data", arguments.data] if arguments.data else [])]
    failed = [name for name in arguments.names or NAMES if not run(name, passed_on, arguments.output)]

    paths = [path for name in NAMES if (path := arguments.output / f"{name}.md").exists()]
    results = [result for path in paths for result in _RESULT.findall(path.read_text(encoding="utf-8"))]
    lines = ["| Figure | Measured | Target | Met |", "|---|---|---|---|"]
    for name, value, sense, target in results:
        met = target and (float(value) >= float(target) if sense == "at least" else float(value) <= float(target))
        lines.append(f"| {name} | {value} | {sense} {target} | {'yes' if met else 'no' if target else ''} |")
    (arguments.output / "summary.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    chart(results, arguments.output / "speedups.png")
    print("\n## summary\n", *lines, f"\nThe results are in {arguments.output}", sep="\n")
    if kernels := os.environ.get("OPENBLAS_CORETYPE"):
        print(f"OPENBLAS_CORETYPE holds the peers to {kernels} kernels, which may flatter the ratios", file=sys.stderr)
    if failed:
        print(f"These failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
