"""Reference values, data and helpers that the tests share."""

import importlib
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

from docs.site.outputs import STEP, printed_by

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DATA_DIR = Path(os.environ.get("CMPMU_DATA_DIR", ROOT.parent / "shared" / "data"))
# Brute-force sums in 80-bit floats; see reference/README.md.
REFERENCE = pd.read_csv(ROOT / "tests/reference/distribution.csv")
GLM_FITS = json.loads((ROOT / "tests/reference/glm_fits.json").read_text())
ZERO_FITS = json.loads((ROOT / "tests/reference/zero_fits.json").read_text())
INTEGRATION_PAGES = [
    ROOT / f"docs/{name}.md" for name in ("boosting", "gluonts", "pymc", "recipes")
]
PINNED = "pins old versions, so it has its own environment: run make test-integrations"
LIGHTNING_NOISE = [
    "ignore::UserWarning:lightning",
    "ignore::FutureWarning:lightning",
    "ignore::UserWarning:gluonts",
    "ignore::FutureWarning:gluonts",
    "ignore::DeprecationWarning",
]


def dataset(name):
    if not (DATA_DIR / name).exists():
        pytest.skip(f"{name} is not distributed with the project: set CMPMU_DATA_DIR")
    return pd.read_csv(DATA_DIR / name)


def import_pinned(name):
    """Import a library of the second environment, in which nothing may be skipped."""
    if os.environ.get("CMPMU_INTEGRATIONS"):
        return importlib.import_module(name)
    return pytest.importorskip(name, reason=f"{name} {PINNED}")


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def domain_sample(seed, size):
    """Pairs from the whole domain, with its edges and whole means."""
    rng = np.random.default_rng(seed)
    mu, nu = log_uniform(rng, 1e-12, 1e9, size), log_uniform(rng, 1e-10, 1e4, size)
    mu[::2] = log_uniform(rng, 0.1, 1e3, mu[::2].size)
    mu[::7] = np.ceil(mu[::7])
    nu[::11] = 0
    return mu, nu


def near_the_split(rng, size):
    """Pairs on both sides of where patches give way to the short sum, some with whole means."""
    mu = log_uniform(rng, 1e-2, 1e3, size)
    mu[::9] = np.ceil(mu[::9])
    return mu, (2 + mu / 2) * log_uniform(rng, 0.2, 20, size)


def assert_close(actual, expected, tolerance):
    """Check that the error is at most tolerance * max(1, |expected|)."""
    expected = np.asarray(expected, dtype=float)
    scale = np.where(np.isfinite(expected), np.maximum(1, abs(expected)), 1)
    actual = np.asarray(actual, dtype=float)
    np.testing.assert_allclose(actual / scale, expected / scale, rtol=0, atol=tolerance)


def assert_draws_follow(draws, distribution):
    """A chi-square test on up to 40 bins of about equal probability."""
    from scipy.stats import chisquare

    edges = np.unique(distribution.ppf([1e-3, *np.linspace(0.025, 0.975, 39), 0.999]))
    edges = edges[distribution.sf(edges) * len(draws) > 5]
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert len(expected) > 1
    assert chisquare(observed, expected).pvalue > 1e-4


def run_manual(text):
    """Run the code in a part of the manual, and return its names."""
    # A real module, so that the classes defined in it can be pickled.
    sys.modules["manual"] = ModuleType("manual")
    namespace = vars(sys.modules["manual"])
    for code, shown, _ in (step.groups() for step in STEP.finditer(text)):
        printed = printed_by(code, namespace)
        assert shown is None or printed.split() == shown.split(), printed
        # A line that ends in a number as its comment claims that value.
        for expression, claim in re.findall(r"^(\w[^=\n]*?)  # (-?[\d.]+)$", code, re.MULTILINE):
            assert f"{float(eval(expression, namespace)):.{len(claim.partition('.')[2])}f}" == claim
    return namespace


def run_integration(heading):
    """Run one section of the pages whose libraries live in two environments."""
    text = "".join("\n" + page.read_text(encoding="utf-8") for page in INTEGRATION_PAGES)
    (section,) = [
        part
        for part in re.split(r"\n#+ (?=[A-Za-z].*\n\n)", text)
        if part.startswith(heading + "\n")
    ]
    return run_manual(section)


def run_python(*arguments, cwd=ROOT, **environment):
    """Run a fresh interpreter and return what it prints."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"MPLBACKEND": "Agg"} | environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def on_two_processes(*arguments):
    """Run a script under torchrun, over the loopback interface, and return what it prints."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return run_python("-m", "torch.distributed.run", *launch, *arguments, GLOO_SOCKET_IFNAME="lo")
