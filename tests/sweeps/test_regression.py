"""Random regressions agree with statsmodels, in every form, and however they are written."""

import pickle
import warnings

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cmpmu import GLM, HurdleGLM, TruncatedGLM, ZeroInflatedGLM, cmp_mu
from cmpmu.glm._fitting.working_model import SETTLED
from tests.glm.data import sparse_from
from tests.support import log_uniform
from tests.sweeps.draws import (
    assert_same_fit,
    attempt,
    formula_of,
    random_rows,
    random_terms,
    with_censoring,
    with_counts,
    with_smooth,
)
from tests.sweeps.sizes import seeds

MODELS = {None: GLM, "inflated": ZeroInflatedGLM, "hurdle": HurdleGLM, "truncated": TruncatedGLM}
CASES = 6  # for each seed, of which some must come to a comparison


def statsmodels_design(formula, data):
    """patsy knows neither pandas' nullable types nor its periods."""
    types = {"nullable": float, "whole": float, "single": float, "maybe": bool}
    plain = data.astype(types | dict.fromkeys(["string", "period"], str))
    plain = plain.astype(dict.fromkeys(["string", "period"], object))
    return np.asarray(patsy.dmatrix(formula.removeprefix("y ~"), plain))


@pytest.mark.parametrize("seed", seeds(quick=8, large=150))
def test_poisson_is_statsmodels(seed):
    rng, compared = np.random.default_rng([1, seed]), 0
    for _ in range(CASES):
        data = with_counts(rng, random_rows(rng, rng.integers(150, 500)), nu=1.0)
        formula = formula_of(random_terms(rng), has_intercept=rng.random() < 0.7)
        weights = data.w + 1 if rng.random() < 0.3 else None
        options = {"exposure": data.hours, "freq_weights": weights}
        ours = attempt(lambda: GLM.from_formula(formula, data, nu=1, **options).fit())  # noqa: B023
        design = statsmodels_design(formula, data)
        basis, sizes, _ = np.linalg.svd(design / np.linalg.norm(design, axis=0).clip(1e-300), False)
        if ours.warned:  # without a finite estimate, statsmodels diverges
            assert sizes[-1] < 1e-9 or not data.y.any() or ours.value, (formula, ours.warned)
            continue
        with warnings.catch_warnings(action="ignore"):
            basis = basis[:, sizes > 1e-13]  # statsmodels loses digits on columns far from 0
            # Its own start can diverge. The maximum is unique, so ours cannot sway it.
            start = basis.T @ np.log(ours.value.predict(data, exposure=1.0).clip(1e-300))
            right = sm.GLM(data.y, basis, sm.families.Poisson(), **options).fit(start, tol=1e-11)
        assert len(ours.value.params) == basis.shape[1], formula
        assert_allclose(ours.value.llf, right.llf, rtol=1e-8, atol=1e-4, err_msg=formula)
        new = data[::-7]
        predicted = ours.value.predict(new, exposure=new.hours)
        assert_allclose(predicted, right.fittedvalues[new.index], 1e-5, 1e-5, err_msg=formula)
        compared += 1
    assert compared


class Case:
    """A random model with its data. Calling it fits the model, with any part replaced."""

    def __init__(self, rng):
        self.zeros = rng.choice([None, None, None, *MODELS])
        rows_per_level = int(log_uniform(rng, 2, 100))
        data = random_rows(rng, rng.integers(200, 500))
        data["g"] = rng.permutation(len(data)) // max(rows_per_level, 8 if self.zeros else 2)
        self.data = with_counts(rng, data, zeros=self.zeros, least_mean=1 if self.zeros else 0.01)
        self.terms = random_terms(rng, 2) + (["C(g)"] if rng.random() < 0.4 else [])
        self.model = {"exposure": "hours"}
        if rng.random() < 0.3:
            self.model["formula_nu"] = "~ " + rng.choice(["flag", "0 + flag", "year", "text"])
        if self.zeros in ("inflated", "hurdle") and rng.random() < 0.5:
            self.model["formula_zi"] = "~ " + rng.choice(["maybe", "x:maybe", "year"])
        self.method = [{}, {"reml": True}, {"cov_type": "HC0"}][rng.integers(3)]
        (extras,) = rng.spawn(1)
        if extras.random() < 0.3:
            self.data, self.model["upper"] = with_censoring(extras, self.data), "most"
        if extras.random() < 0.3:
            self.data, smooth = with_smooth(extras, self.data)
            self.terms.append(smooth)
            for part in sorted(self.model.keys() & {"formula_nu", "formula_zi"}):
                self.model[part] += " + s(depth, k=4)" if extras.random() < 0.5 else ""

    def __repr__(self):
        return (
            f"{self.zeros} {self.terms} {self.model} {self.method}, mean {self.data.y.mean():.3g}"
        )

    def __call__(self, data=None, terms=None, **more):
        def fit():
            rows, formula = self.data if data is None else data, formula_of(terms or self.terms)
            model = MODELS[self.zeros].from_formula(formula, rows, **self.model, **more)
            return model.fit(**self.method)

        print(self, more)  # for the report of a failure
        return attempt(fit)


@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
def test_every_form_agrees(seed, monkeypatch):
    monkeypatch.setattr("cmpmu.glm._data.levels._SPARSE_LEVELS", 1)
    monkeypatch.setattr("cmpmu.glm._linalg.bases._NARROW", 2)
    rng, compared = np.random.default_rng([2, seed]), 0
    for _ in range(CASES):
        case = Case(rng)
        with sparse_from(np.inf):
            dense, new = case(), case.data[:20]
        with sparse_from(0):
            sparse = case()
        if sparse.value is not None:  # it has half the digits for telling columns apart
            compared += assert_same_fit(sparse, dense, new)
        if dense.value is None:
            continue
        means = attempt(lambda fit: fit.marginal_means().table, dense.value).value
        for has_rows in (True, False):
            stored = pickle.loads(pickle.dumps(dense.value))
            if not has_rows:
                attempt(stored.remove_data)
            stored = pickle.loads(pickle.dumps(stored))
            assert_same_fit(dense._replace(value=stored), dense, new, digits=1e-10)
            assert_allclose(attempt(stored.marginal_means).value.table, means, rtol=1e-7)
    assert compared


@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
def test_how_a_model_is_written_changes_nothing(seed):
    rng, compared = np.random.default_rng([3, seed]), 0
    for _ in range(CASES):
        case = Case(rng)
        data, right = case.data, case()
        new = data[data.w > 0][:20]
        shuffled = case(data.sample(frac=1, random_state=rng), case.terms[::-1])
        compared += assert_same_fit(shuffled, right, new)

        labels = {"g": 1000 - 3 * data.g, "text": data.text.map({"a": "z", "b": "y", "c": "x"})}
        units = {"year": data.year * 365.25, "single": data.single / 2**20, "flag": ~data.flag}
        other = data.assign(**labels, **units)
        renamed = case(other)
        compared += assert_same_fit(renamed, right, other.loc[new.index], new)
        if not (renamed.warned or right.warned or right.is_doubtful):
            means = (attempt(fit.value.marginal_means).value.table for fit in (renamed, right))
            assert_allclose(*means, rtol=1e-4)

        used = data[data.w > 0]
        weighted, repeated = case(used, freq_weights="w"), case(used.loc[used.index.repeat(used.w)])
        # center() ignores the weights, as in statsmodels; and repeats may add the rows that lack.
        if weighted.value is not None and "center" not in str(case.terms):
            compared += assert_same_fit(weighted, repeated, new)
    assert compared


@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
def test_the_short_cuts_of_long_fits_change_nothing(seed, monkeypatch):
    rng, compared = np.random.default_rng([4, seed]), 0
    for _ in range(CASES):
        case = Case(rng)
        data = case.data.loc[np.tile(case.data.index, 6)].reset_index(drop=True)
        right = case(data)
        with monkeypatch.context() as patch:
            patch.setattr("cmpmu.glm._fitting.problem._MANY_ROWS", 0)
            patch.setattr("cmpmu.glm._fitting.subsample._SAMPLE_ROWS", (390, 390))
            patch.setattr("cmpmu.glm._fitting.subsample._SAMPLE_ROWS_PER_COLUMN", 1)
            patch.setattr("cmpmu.glm._linalg.roots.TALL", 0)
            # Their looser stop for smooths rests on the rows being many: the next test has those.
            patch.setattr("cmpmu.glm._fitting.smoothing._settled_move", lambda problem: SETTLED)
            quick = case(data)
            test = quick.value and attempt(quick.value.test_poisson).value
        is_same = assert_same_fit(quick, right, data[:20])
        if is_same and test:
            # A run-off has no maximum, and smooths stop short of theirs: as precise as aic, then.
            precision = 1e-3 if right.value.at_boundary or len(right.value.smooths) else 1e-5
            expected = attempt(right.value.test_poisson).value
            assert_allclose(test.statistic, expected.statistic, 1e-7, precision)
        compared += is_same
    assert compared


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=1, large=6))
def test_long_smooth_fits_stop_near_their_maximum(seed, monkeypatch):
    rng = np.random.default_rng([8, seed])
    x, z = rng.random((2, 60_000))
    mu = log_uniform(rng, 0.3, 1e3) * np.exp(0.3 * np.sin(6 * x) + 0.02 * z**2)
    data = {"x": x, "z": z, "y": cmp_mu.rvs(mu, log_uniform(rng, 0.2, 3), random_state=rng)}
    quick = GLM.from_formula("y ~ s(x) + s(z)", data).fit(progress=False)
    monkeypatch.setattr("cmpmu.glm._fitting.problem._MANY_ROWS", np.inf)
    right = GLM.from_formula("y ~ s(x) + s(z)", data).fit(progress=False)
    prediction = right.get_prediction()
    assert (abs(quick.fittedvalues - prediction.predicted) < 0.02 * prediction.se).all()
    assert_allclose(quick.aic, right.aic, rtol=0, atol=0.1)
