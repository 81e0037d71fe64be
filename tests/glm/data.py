from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu

KINDS = [GLM, TruncatedGLM, ZeroInflatedGLM, HurdleGLM]


def simulated(rows=300, nu=1.8, zeros=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.normal(size=rows),
            "g": rng.choice(["a", "b", "c"], rows),
            "flag": rng.random(rows) < 0.4,
            "hours": rng.uniform(0.5, 2, rows),
            "w": rng.integers(0, 4, rows),
        }
    )
    mu = data.hours * np.exp(1 + 0.4 * data.x + 0.3 * (data.g == "b"))
    return data.assign(y=cmp_mu.rvs(mu, nu, random_state=rng) * (rng.random(rows) >= zeros))


def suited_to(kind, rows=300):
    """Return simulated data with as many zeros as this kind of model expects."""
    data = simulated(rows, zeros=0.0 if kind is GLM else 0.25)
    return data[data.y > 0] if kind is TruncatedGLM else data


def grouped(rows=240, nu=1.8, zeros=0.0, slope=0.0):
    """Return counts with an effect for each of 15 groups g. h is nested in g, and k crosses it."""
    rng, data = np.random.default_rng(1), simulated(rows)
    g, h, k = rng.integers([15, 2, 6], size=(rows, 3)).T
    effects = rng.normal(0, 0.5, 15)[g] + rng.normal(0, slope, 15)[g] * data.x
    y = cmp_mu.rvs(data.hours * np.exp(1 + 0.4 * data.x + effects), nu, random_state=rng)
    return data.assign(g=g, h=h, k=k, kind=data.g, y=y * (rng.random(rows) >= zeros))


def wide(rows=2400, levels=60, seed=0):
    rng = np.random.default_rng(seed)
    g, x = rng.permutation(rows) % levels, rng.normal(size=rows)
    data = pd.DataFrame({"g": [f"L{j:04d}" for j in g], "h": rng.integers(40, size=rows), "x": x})
    data["year"], data["kind"] = rng.uniform(2000, 2020, rows), rng.choice(list("abc"), rows)
    data["hours"], data["w"] = rng.uniform(1, 2, rows), rng.integers(0, 4, rows)
    mu = data.hours * np.exp(1.2 + rng.normal(0, 0.3, levels)[g] + 0.2 * x)
    return data.assign(y=cmp_mu.rvs(mu, 1.6, random_state=rng))


@contextmanager
def sparse_from(values):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cmpmu.glm._data.levels._SPARSE_VALUES", values)
        yield


def assert_same(ours, plain):
    assert_allclose(ours.params, plain.params, rtol=1e-8, atol=1e-8)
    assert_allclose(ours.bse, plain.bse, rtol=1e-8)
    assert_allclose([ours.llf, ours.df_model], [plain.llf, plain.df_model], rtol=1e-11)
