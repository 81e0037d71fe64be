"""Timing against a peer, parameter regions, and printing."""

import time
from collections.abc import Callable, Iterable

import numpy as np

REGIONS = {"typical": ((0.5, 27), (0.22, 4.5)), "wide": ((1e-2, 1e6), (1e-3, 1e2))}


def draw_parameters(region: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    mu, nu = (np.exp(rng.uniform(*np.log(bounds), size)) for bounds in REGIONS[region])
    return mu, nu


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def race(*calls: Callable[[], object], rounds: int = 7) -> list[float]:
    """Return each call's median warm time. Calls take turns, so that noise hits all alike."""
    for call in calls:
        call()
    repeats = [max(1, int(0.03 / seconds(call))) for call in calls]
    times = [list(map(seconds, calls, repeats)) for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def duration(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"


def verdict(ratio: float, limit: float) -> str:
    return f"{limit:g}" if ratio <= limit else f"{limit:g} **missed**"


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
