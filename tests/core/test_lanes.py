"""The vector functions against NumPy, and against their own scalar forms."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmpmu._core.lanes import LANES, elementary, load, store
from cmpmu._core.weights import excess
from tests.oracle import mp
from tests.support import log_uniform

RNG = np.random.default_rng(0)
POSITIVE = np.r_[log_uniform(RNG, 1e-323, 1e308, 4000), RNG.uniform(0, 3, 4000)]
SIGNED = log_uniform(RNG, 1e-20, 709, 8000) * RNG.choice([-1, 1], 8000)
EDGES = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e308]


def by_lanes_and_scalars(function, x):
    @numba.njit(error_model="numpy")
    def run(given, out):
        for i in range(0, given.size, LANES):
            store(out, 0, i, function(load(given, 0, i)))
        for i in range(given.size):
            out[1, i] = function(given[0, i])

    out = np.empty((2, x.size))
    run(x[None], out)
    return out


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[SIGNED, EDGES, np.linspace(-750, 712, 800)]),
        ("expm1", SIGNED),
        ("log", np.r_[POSITIVE, EDGES]),
        ("log1p", np.r_[POSITIVE, -log_uniform(RNG, 1e-20, 1, 799), -1]),
    ],
)
def test_elementary_functions(name, x):
    vector, scalar = by_lanes_and_scalars(getattr(elementary, name), x)
    with np.errstate(all="ignore"):
        assert_allclose(vector, getattr(np, name)(x), rtol=7e-16, atol=5e-324)
    assert_array_equal(vector, scalar)


def test_excess_on_both_sides_of_its_table():
    compiled = numba.njit(lambda step, anchor: excess(step, anchor))
    for anchor in (0, 1, 14, 15, 16, 40, 63, 64, 1000):
        for step in range(max(-anchor, -70), 70):
            exact = mp.log(mp.factorial(anchor + step) / mp.factorial(anchor))
            exact -= step * mp.log(anchor + 1)
            assert_allclose(compiled(float(step), float(anchor)), float(exact), 3e-15, 1e-40)
