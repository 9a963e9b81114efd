"""What the benchmarks share: arguments, timing, and the form of their output."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

DATA = Path(os.environ.get("L1PARETO_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the arguments that every benchmark takes."""
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("--device", default="cpu", help="ours; peers run on the CPU")
    result.add_argument("--data", type=Path, default=DATA, help="the folder of third-party signals and scans")
    return result


def now() -> float:
    """The time, once the GPU has caught up."""
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():  # a memory benchmark's parent has no torch
        torch.cuda.synchronize()
    return time.perf_counter()


def best_time(call: Callable[[], Any], budget: float = 0.3) -> tuple[float, Any]:
    """The shortest of as many calls as fit in `budget` seconds, one at least, and the last result."""
    time.sleep(0.15)  # the previous contender's threads spin for a while before they sleep
    times: list[float] = []
    finish = time.perf_counter() + budget
    while not times or time.perf_counter() < finish:
        start = now()
        result = call()
        times.append(now() - start)
    return min(times), result


def require(condition: Any, message: str) -> None:
    """A time for a wrong answer is worth nothing."""
    if not condition:
        raise SystemExit(f"wrong answer: {message}")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def headline(name: str, value: float, at_least: float | None = None, at_most: float | None = None) -> None:
    """A figure for the summary of scripts/benchmark.py, which reads these lines."""
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}" if at_most else "none"
    print(f"\nResult: {name}: {value:.3g} (target: {target})", flush=True)
