"""What the scripts in this folder share."""

import argparse
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from tqdm.auto import tqdm


def arguments(description: str | None, **defaults: int) -> argparse.Namespace:
    """Read integer options from the command line."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    return parser.parse_args()


def quietly(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function without its warnings. Some simulated cases do diverge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = quietly(function)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def in_parallel(
    function: Callable[..., Any], cases: Iterable[tuple], n_jobs: int
) -> np.ndarray:
    """Return ``function(*case)`` for all cases, as an array."""
    jobs = [joblib.delayed(quietly)(function, *case) for case in cases]
    results = joblib.Parallel(n_jobs, return_as="generator")(jobs)
    return np.array(list(tqdm(results, total=len(jobs), disable=None, leave=False)))


def print_row(row: Sequence[Any]) -> None:
    """Print one row of a Markdown table at once."""
    print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, row by row as they come."""
    print()
    print_row(header)
    print_row(["---"] * len(header))
    for row in rows:
        print_row(row)


def hardware() -> str:
    """Describe the processor."""
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if "model name" in line]
        name = lines[0].partition(": ")[2] if lines else name
    return f"{name}, {joblib.cpu_count()} cores, Python {platform.python_version()}"
