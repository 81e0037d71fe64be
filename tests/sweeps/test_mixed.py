"""Random mixed models do not depend on how they are written, and REML stays near ML."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cmpmu import GLMM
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

EFFECTS = [
    ["(1 | g)"],
    ["(1 | g)"],
    ["(x | g)"],
    ["(year | g)"],
    ["(year || g)"],
    ["(0 + flag | g)"],
    ["(1 | g)", "(1 | crossed)"],
    ["(1 | g/text)"],
    ["ar1(step | g)"],
    ["ou(year | g)"],
    ["(1 | g)", "ar1(step | 1)"],
]
CASES = 3
DIGITS = 1e-4  # the climb stops within a thousandth of a standard error


class Case:
    """A random mixed model with its data. Calling it fits the model, with any part replaced."""

    def __init__(self, rng, groups):
        self.zeros = rng.choice([None] * 6 + ["inflated", "hurdle", "truncated"])
        data = random_rows(rng, groups * int(log_uniform(rng, 2, 100)))
        data["g"], data["crossed"] = np.arange(len(data)) % groups, rng.integers(9, size=len(data))
        data["treated"], data["step"] = data.g % 2, rng.integers(12, size=len(data))
        self.effects = EFFECTS[rng.integers(len(EFFECTS))]

        def by(levels, sd):
            return rng.normal(0, sd, levels.max() + 1)[levels]

        effects, written = by(data.g, log_uniform(rng, 0.2, 1.2)), " ".join(self.effects)
        columns = {"x": data.x, "year": (data.year - data.year.mean()) / 6, "flag": data.flag}
        effects += sum(by(data.g, 0.3) * values for n, values in columns.items() if n in written)
        effects += by(data.crossed, 0.4) if "crossed" in written else 0
        effects += by(3 * data.g + data.text.factorize()[0], 0.4) if "text" in written else 0
        if "step" in written or "ou(" in written:
            times = data.year / 2 if "ou(" in written else data.step
            effects += 0.5 * np.sin(times + (0 if "| 1" in written else by(data.g, 3)))
        least = 1 if self.zeros else 0.01
        self.data = with_counts(rng, data, effects, zeros=self.zeros, least_mean=least)
        self.terms, self.reml = ["treated", *random_terms(rng, 1)], bool(rng.integers(2))
        self.use_t = bool(rng.integers(2))
        self.model = {"exposure": "hours", "zeros": self.zeros}
        (extras,) = rng.spawn(1)
        if extras.random() < 0.3:
            self.data, self.model["upper"] = with_censoring(extras, self.data), "most"
        self.has_smooth = extras.random() < 0.2 and len(self.data) > 60
        if self.has_smooth:
            self.data, smooth = with_smooth(extras, self.data)
            self.terms.append(smooth)

    def __call__(self, data=None, terms=None, reml=None, nodes=None, **more):
        def fit():
            rows = self.data if data is None else data
            formula = formula_of(terms or self.terms + self.effects)
            model = GLMM.from_formula(formula, rows, **self.model, **more)
            method = {"reml": self.reml if reml is None else reml, "nodes": nodes}
            results = model.fit(**method, use_t=self.use_t, progress=False)
            _ = results.aic  # after reml this is another fit, which may warn
            return results

        print(
            self.model,
            self.terms,
            self.effects,
            self.reml,
            more,
            self.data.y.mean(),
            len(self.data),
        )
        return attempt(fit)


@pytest.mark.parametrize("seed", seeds(quick=2, large=80))
def test_how_a_model_is_written_changes_nothing(seed):
    rng = np.random.default_rng([4, seed])
    compared = cases = 0
    while compared < 3 * CASES:
        assert (cases := cases + 1) < 10 * CASES
        case = Case(rng, groups=int(rng.integers(8, 30)))
        data, right = case.data, case()
        new, backwards = data[data.w > 0][:20], (case.terms + case.effects)[::-1]
        shuffled = case(data.sample(frac=1, random_state=rng), backwards)
        compared += assert_same_fit(shuffled, right, new, digits=DIGITS)

        labels = {"g": "g" + (99 - data.g).astype(str), "crossed": -data.crossed}
        other = data.assign(**labels, year=data.year * 365.25, flag=~data.flag)
        other["step"] = pd.Timestamp("2020-01-06") - pd.to_timedelta(7 * data.step, "D")
        compared += assert_same_fit(case(other), right, other.loc[new.index], new, DIGITS)

        used = data[data.w > 0]
        weighted, repeated = case(used, freq_weights="w"), case(used.loc[used.index.repeat(used.w)])
        if weighted.value is not None and "center" not in str(case.terms):  # it ignores weights
            compared += assert_same_fit(weighted, repeated, new, digits=DIGITS)
        if right.value is not None:
            stored = pickle.loads(pickle.dumps(right.value))
            assert_allclose(stored.predict(new), right.value.predict(new))


@pytest.mark.parametrize("seed", seeds(quick=2, large=80))
def test_reml_stays_near_ml_when_groups_are_many(seed):
    rng = np.random.default_rng([5, seed])
    compared = cases = 0
    while compared < CASES:
        assert (cases := cases + 1) < 10 * CASES
        case = Case(rng, groups=60)
        case.terms = ["treated", "x"]
        if case.data.g[case.data.y > 0].nunique() < 20:  # groups of zeros say little of a variance
            continue
        plain, restricted = case(reml=False), case(reml=True)
        if plain.warned or restricted.warned:
            continue
        if plain.value.bse["nu"] > plain.value.nu:  # the effects leave no rows to tell nu from
            continue
        names = ["treated", "x"]
        assert_allclose(restricted.value.bse[names], plain.value.bse[names], rtol=0.2)
        compared += 1


@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
def test_the_default_is_near_a_fit_with_many_nodes(seed):
    rng = np.random.default_rng([6, seed])
    compared = cases = 0
    while compared < CASES:
        assert (cases := cases + 1) < 20 * CASES
        case = Case(rng, groups=int(rng.integers(20, 60)))
        if len(case.data) > 600 or len(case.effects) > 1 or case.has_smooth:
            continue
        is_scalar = case.effects[0].startswith(("ar1", "ou", "(1 | g)"))
        found, right = case(reml=False), case(reml=False, nodes=65 if is_scalar else 15)
        if found.is_doubtful or right.is_doubtful:
            continue
        assert (abs(found.value.params - right.value.params) < 0.3 * right.value.bse).all()
        assert_allclose(found.value.aic, right.value.aic, rtol=0, atol=0.7)
        compared += 1


@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
@pytest.mark.filterwarnings("ignore")  # a fit on a boundary must give all of these too
def test_every_analysis_of_a_fit_is_coherent(seed):
    rng = np.random.default_rng([7, seed])
    case = Case(rng, groups=int(rng.integers(8, 20)))
    while len(case.data) > 600 or (fit := case().value) is None or not fit.converged:
        case = Case(rng, groups=int(rng.integers(8, 20)))
    new = case.data[:5].assign(step=[0, 3, 12, 13, 40])
    # The fit warns that these make a typical or a new group's mean useless. It may overflow.
    are_cancelling = any("cancel on the data" in note for note in fit._estimates.notes)
    for effects in ("fitted",) if are_cancelling else ("fitted", "zero", "average"):
        table = fit.get_prediction(new, effects=effects).summary_frame()
        assert_allclose(table["mean"], fit.predict(new, effects=effects))
        assert (table.mean_ci_lower <= table.mean_ci_upper).all()
        assert (table.obs_ci_lower <= table.obs_ci_upper).all()
        assert np.isfinite(fit.marginal_effects(effects=effects).iloc[0, 0])
    typical, average = (fit.marginal_means("treated", effects=e) for e in ("zero", "average"))
    assert not (average.table["mean"] < typical.table["mean"] * (1 - 1e-9)).any()
    sd, lower, upper = fit.variance_components.to_numpy().T
    assert ((lower <= sd) & (sd <= upper)).all()
    if np.isnan(fit.rsquared_marginal):  # as the manual says of a coefficient without an estimate
        assert set(fit.at_boundary) & set(fit.params.index.drop("nu"))
    else:
        assert 0 <= fit.rsquared_marginal <= fit.rsquared_conditional + 1e-12 <= 1 + 1e-12
    assert abs(fit.pit(0).mean() - 0.5) < 0.15
    assert are_cancelling or fit.model.n_censored or 0 < fit.test_zeros(3).pvalue <= 1
    assert "Mixed Model" in str(fit.summary())
