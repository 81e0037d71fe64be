"""Random smooths do not depend on units, on the order of anything, or on the data's layout."""

import os
import platform
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLM, GLMM, cmp_mu
from tests.support import ROOT, log_uniform
from tests.sweeps.draws import attempt
from tests.sweeps.sizes import seeds

CURVES = [f"s(a, k=7, bs='{bs}')" for bs in ("tp", "cr", "cc", "ps")]
CURVES += ["g + s(a, k=5, by=g)", "g + s(a, k=5) + s(a, k=5, by=g)", "s(a, k=6, by=z)"]
TENSORS = ["te(a, b, k=4)", "te(a, b, k=4, bs='tp') + s(a, k=5)", "te(a, b, k=3, by=z)"]
PLATES = ["s(a, b, k=12)", "s(a, b, k=9) + s(b, k=4)", "s(a, b, k=16)"]
# A smoothing parameter is settled to 1e-4 on the log scale, and a mixed fit a little less closely.
TOLERANCE = {GLM: 1e-4, GLMM: 2e-3}


def random_data(rng, sd=0.0, side=15):
    """Half of the samples lie on a square grid, whose symmetry ties eigenvalues."""
    rows = side**2
    points = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    if rng.random() < 0.5:
        points = rng.random((rows, 2))
    data = pd.DataFrame(points, columns=["a", "b"])
    data["z"] = rng.uniform(0.5, 1.5, rows)
    data["g"] = rng.choice(list("pqr"), rows)
    data["site"] = rng.integers(12, size=rows)
    data["hours"] = rng.uniform(0.8, 1.2, rows)
    bends = np.sin(2 * np.pi * data.a) * (0.3 + 0.2 * np.cos(4 * data.b))
    effects = rng.normal(0, sd, 12)[data.site]
    mean = log_uniform(rng, 8, 300) * data.hours * np.exp(bends + effects)
    return data.assign(y=cmp_mu.rvs(mean, rng.uniform(0.7, 2), random_state=rng))


class Case:
    """A model, and its fit to the data as they were drawn."""

    def __init__(self, rng, model, choices, **options):
        self.model, self.options = model, options
        self.data = random_data(rng, sd=0.3 * (model is GLMM))
        self.terms = str(rng.choice(choices))
        self.right = self.fit(self.data)

    def fit(self, data, terms=None, **options):
        formula = f"y ~ {terms or self.terms}" + " + (1 | site)" * (self.model is GLMM)
        model = self.model.from_formula(formula, data, exposure="hours", **self.options, **options)
        outcome = attempt(model.fit, progress=False)
        assert not outcome.is_doubtful, (formula, outcome.warned)
        return outcome.value

    def assert_same_means(self, fit, new=None):
        ours = fit.get_prediction(self.data if new is None else new)
        right = self.right.get_prediction(self.data)
        close = {"rtol": TOLERANCE[self.model], "err_msg": self.terms}
        assert_allclose(ours.predicted, right.predicted, **close)
        assert_allclose(ours.se, right.se, **close | {"rtol": 10 * close["rtol"]})
        assert_allclose(fit.aic, self.right.aic, atol=100 * close["rtol"], err_msg=self.terms)

    def assert_same_coefficients(self, fit):
        close = {"atol": 10 * TOLERANCE[self.model], "err_msg": self.terms}
        assert_allclose((fit.params - self.right.params) / self.right.bse, 0, **close)
        assert_allclose(fit.llf, self.right.llf, **close)
        assert_allclose(fit.smooths, self.right.smooths, rtol=close["atol"], **close)


def for_both_models(large):
    """Of the quick seeds, the last is of a mixed model."""

    def parametrized(test):
        cases = [(seed, GLMM if seed % 3 == 2 else GLM) for seed in seeds(quick=3, large=large)]
        return pytest.mark.parametrize(("seed", "model"), cases)(test)

    return parametrized


@for_both_models(large=90)
def test_the_order_of_the_rows(seed, model):
    rng = np.random.default_rng([1, seed])
    case = Case(rng, model, CURVES + TENSORS + PLATES)
    case.assert_same_coefficients(case.fit(case.data.sample(frac=1, random_state=rng)))


@for_both_models(large=90)
def test_the_units_of_the_variables(seed, model):
    """A thin plate's basis is mgcv's, which depends slightly on the unit: it is only moved."""
    rng = np.random.default_rng([2, seed])
    case = Case(rng, model, CURVES + TENSORS + PLATES)
    units = log_uniform(rng, 1e-9, 1e9, 3)
    if case.terms in PLATES:
        units[:2] = 1
    moved = case.data.copy()
    moved[["a", "b", "z"]] = (moved[["a", "b", "z"]] + [2000, -30, 0]) * units
    fit = case.fit(moved)
    case.assert_same_means(fit, moved)
    case.assert_same_coefficients(fit)


@for_both_models(large=60)
def test_the_order_of_the_variables(seed, model):
    rng = np.random.default_rng([3, seed])
    case = Case(rng, model, TENSORS + PLATES)
    swapped = " + ".join(reversed(case.terms.replace("a, b", "b, a").split(" + ")))
    fit = case.fit(case.data, swapped)
    case.assert_same_means(fit)
    assert_allclose(fit.llf, case.right.llf, atol=10 * TOLERANCE[model])
    assert_allclose(sorted(fit.smooths.pvalue), sorted(case.right.smooths.pvalue), atol=1e-2)


@for_both_models(large=60)
def test_weights_are_repeated_rows(seed, model):
    rng = np.random.default_rng([4, seed])
    case = Case(rng, model, CURVES + TENSORS + PLATES)
    table = case.data.assign(w=1 + rng.poisson(2 * case.data.a))
    case.right = case.fit(table.loc[table.index.repeat(table.w)])
    fit = case.fit(table, freq_weights="w")
    case.assert_same_means(fit)
    case.assert_same_coefficients(fit)


@pytest.mark.parametrize("seed", seeds(quick=3, large=90))
def test_the_unit_of_the_link(seed):
    """The unit of the exposure is that of the linear predictor, under any link but the log."""
    rng = np.random.default_rng([5, seed])
    link = ["identity", "sqrt", "log"][seed % 3]
    case = Case(rng, GLM, CURVES + TENSORS + PLATES, link=link)
    moved = case.data.assign(hours=case.data.hours * log_uniform(rng, 1e-9, 1e9))
    case.assert_same_means(case.fit(moved), moved)


@pytest.mark.parametrize("seed", seeds(quick=2, large=30))
def test_a_wave_is_found_at_any_size_of_the_counts(seed):
    """With a height of two standard deviations, a line misses it by 0.9 of them."""
    rng = np.random.default_rng([6, seed])
    level, x = log_uniform(rng, 1e2, 1e7), rng.random(300)
    mean = level + 2 * np.sqrt(level) * np.sin(2 * np.pi * x)
    for link in ("identity", "sqrt", "log"):
        fit = GLM.from_formula("y ~ s(x)", {"x": x, "y": rng.poisson(mean)}, link=link).fit()
        assert np.std(fit.predict() - mean) < 0.3 * np.sqrt(level), (link, level)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=2, large=12))
def test_a_surface_on_a_large_grid(seed):
    """Even steps through a grid of 500 or 1,000 lines once put all the knots on a few rows."""
    rng = np.random.default_rng([7, seed])
    shape = [(500, 2 * rng.integers(5, 12)), (1000, rng.integers(8, 12)), (70, 70)][seed % 3]
    points = np.indices(shape).reshape(2, -1).T / shape
    data = pd.DataFrame(points * log_uniform(rng, 1e-3, 1e6), columns=["a", "b"])
    truth = 2.5 + 0.8 * np.sin(5 * points[:, 0]) * np.cos(5 * points[:, 1])
    data["y"] = rng.poisson(np.exp(truth))
    first, second = (GLM.from_formula(f"y ~ s({x})", data).fit() for x in ("a, b", "b, a"))
    assert_allclose(first.predict(), second.predict(), rtol=TOLERANCE[GLM])
    assert np.std(np.log(first.predict()) - truth) < 0.05  # knots on two lines miss by 0.2


def coefficients_of_every_term():
    rng = np.random.default_rng(8)
    cases = (Case(rng, GLM, [terms]) for terms in CURVES + TENSORS + PLATES)
    return np.concatenate([case.right.params for case in cases])


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 kernel")
def test_the_processor(tmp_path):
    """OpenBLAS then takes the kernels of an old one."""
    code = f"import sys, numpy, {__name__} as sweep\n"
    code += "numpy.save(sys.argv[1], sweep.coefficients_of_every_term())"
    path = tmp_path / "coefficients.npy"
    environment = os.environ | {"OPENBLAS_CORETYPE": "Prescott"}
    subprocess.run([sys.executable, "-c", code, path], cwd=ROOT, env=environment, check=True)
    assert_allclose(np.load(path), coefficients_of_every_term(), atol=1e-5)
