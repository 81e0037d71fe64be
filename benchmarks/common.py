"""Timing against a peer, parameter regions, and printing."""

import time
from collections.abc import Callable, Iterable

import numpy as np

REGIONS = {  # the bounds of mu, and of nu
    "typical": ((0.5, 27), (0.22, 4.5)),
    "narrow": ((1, 30), (5, 200)),
    "near-geometric": ((0.5, 100), (1e-10, 1e-4)),
    "sparse": ((1e-6, 1e-2), (0.05, 5)),
    "large": ((1e2, 1e5), (1e-3, 3)),
}
CASES = [*REGIONS, "nu = 0", "mixed"]


def draw_parameters(case: str, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return mu, nu, and the peer's shape: nu, unless that is 0."""
    rng = np.random.default_rng(0)
    if case == "nu = 0":
        mu, _, shape = draw_parameters("near-geometric", size)
        return mu, np.zeros(size), shape
    if case == "mixed":
        every = np.array([draw_parameters(region, size) for region in REGIONS])
        return tuple(every[rng.integers(len(REGIONS), size=size), :, np.arange(size)].T.copy())
    mu, nu = (np.exp(rng.uniform(*np.log(bounds), size)) for bounds in REGIONS[case])
    return mu, nu, nu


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


def judged(ratio: float, limit: float, digits: int = 2) -> str:
    return f"{ratio:.{digits}f}" if ratio <= limit else f"{ratio:.{digits}f} **missed**"


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
