"""Uses an install that has neither torch nor any extra."""

import importlib
from importlib.util import find_spec

import numpy as np

from cmpmu import GLM, GLMM, cmp_mu

assert find_spec("torch") is None

rng = np.random.default_rng(0)
x, g = rng.random(2000), rng.integers(40, size=2000)
y = cmp_mu.rvs(np.exp(2 + np.sin(4 * x) + rng.normal(0, 0.2, 40)[g]), 2, random_state=rng)
data = {"x": x, "g": g, "y": y}
for model, terms in ((GLM, "C(g)"), (GLMM, "(1 | g)")):
    results = model.from_formula(f"y ~ s(x) + {terms}", data).fit()
    assert "s(x)" in str(results.summary())
    assert abs(results.nu - 2) < 0.2

try:
    importlib.import_module("cmpmu.torch")
except ModuleNotFoundError as error:
    advice = str(error)
assert "pip install torch" in advice
print(advice)
