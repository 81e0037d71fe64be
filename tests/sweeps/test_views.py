"""The views of random fits keep to their range, and do not depend on how a model is written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cmpmu import GLM, GLMM, cmp_mu
from tests.glm.test_autocorrelation import is_outside, panel, plotted
from tests.support import log_uniform
from tests.sweeps.draws import attempt, random_rows, with_counts, with_smooth
from tests.sweeps.sizes import seeds


def scarce_fit(rng, zeros):
    """Fit so few counts that standard errors are as large as the estimates."""
    rows = rng.integers(15, 50)
    data = pd.DataFrame({"x": rng.normal(size=rows), "site": np.arange(rows) % 5})
    data["g"] = rng.permutation(rows) % 3
    mu = log_uniform(rng, 0.5, 20) * np.exp(0.4 * data.x + rng.normal(0, 0.4, 5)[data.site])
    y = cmp_mu.rvs(mu, log_uniform(rng, 0.2, 4), random_state=rng)
    data["y"] = y.clip(1) if zeros == "truncated" else y * (rng.random(rows) > 0.15)
    options = {"zeros": zeros, "formula_nu": "~ x" if rng.random() < 0.4 else None}
    if zeros in ("inflated", "hurdle"):
        options["formula_zi"] = rng.choice(["~ 1", "~ x"])
    if rng.random() < 0.25:
        model = GLMM.from_formula("y ~ x + C(g) + (1 | site)", data, **options)
    else:
        link = rng.choice(["log", "log", "identity", "sqrt"])
        model = GLM.from_formula("y ~ x + C(g)", data, link=link, **options)
    return model.fit(use_t=bool(rng.random() < 0.3)), data[:4]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", seeds(quick=1, large=60))
def test_limits_stay_in_their_range(seed):
    rng, checked = np.random.default_rng([40, seed]), 0
    for zeros in (None, "inflated", "hurdle", "truncated"):
        if (outcome := attempt(scarce_fit, rng, zeros).value) is None:
            continue
        fit, new = outcome
        least_mean = float(zeros == "truncated")
        ranges = {"mean": (least_mean, np.inf), "prob": (0, 1)}
        ranges |= dict.fromkeys(["mu", "nu", "variance"], (0, np.inf))
        if zeros in ("inflated", "hurdle"):
            ranges["pi"] = 0, 1
        for which, (least, most) in ranges.items():
            for average in (False, True):
                options = {"which": which, "average": average, "y_values": [0, 1, 9]}
                if (prediction := attempt(fit.get_prediction, new, **options).value) is None:
                    continue
                table = prediction.summary_frame()
                value, _, lower, upper = table[table.se.notna()].to_numpy().T
                assert ((least <= lower) & (upper <= most)).all(), (zeros, which, table)
                slack = 1e-9 * value + 1e-300
                assert ((lower <= value + slack) & (value - slack <= upper)).all(), (which, table)
                checked += 1
        assert not (fit.marginal_means("g").table["lower"] < least_mean).any()
        assert not (fit.conf_int()[0].get("nu", 0) < 0)
    assert checked


DESIGNS = [
    "{a} * {b}",
    "{a} * {b} * {c}",
    "{a} * {x} + {b}",
    "{a} * {b} * {x}",
    "{a} * {x} * z",
    "{a} / {x} + {c}",
    "{a} / {b} + {b}:{x}",
    "{a}:{b} + {a}:{c}",
    "{a} / plot + {a} * {c}",
    "{b} * poly({x}, 2) + {a}",
    "kind * dose + {c} * {x}",
]
CODINGS = ["{}", "C({})", "C({}, Sum)", "C({}, Helmert)", "C({}, Poly)", "C({}, Diff)"]


def unbalanced_rows(rng):
    """`plot` is nested in `a`, and `kind` and `dose` are a factorial beside a control."""
    rows = rng.integers(250, 400)
    sizes = {"a": 3, "b": rng.integers(2, 4), "c": 2, "kind": 2, "dose": 3}
    data = pd.DataFrame(
        {name: rng.choice(n, rows, p=rng.dirichlet([12] * n)) for name, n in sizes.items()}
    )
    data["plot"] = 10 * data.a + rng.integers(2 + data.a % 2)
    data.loc[rng.random(rows) < 0.2, ["kind", "dose"]] = 9
    data = data.assign(x=rng.normal(size=rows), z=rng.normal(size=rows))
    data["site"] = rng.integers(25, size=rows)
    effects = rng.normal(0, 0.2, 25)[data.site] + 0.1 * data.a * (data.b + data.x)
    data["y"] = cmp_mu.rvs(4 * np.exp(effects), 1.5, random_state=rng)
    return data


def rewritten(rng, data, design):
    """Rename the levels, and choose their codings, a number's unit and the order of all else."""
    data = data.sample(frac=1, random_state=rng)
    for name in ("a", "b", "c", "plot", "kind", "dose"):
        levels = data[name].unique()
        data[name] = data[name].map(
            dict(zip(levels, rng.permutation(list("ghijklmn")), strict=False))
        )
    data["x"] = (data.x + rng.choice([0, 2000])) * log_uniform(rng, 1e-4, 1e4)
    spellings = {name: rng.choice(CODINGS).format(name) for name in "abc"}
    terms = rng.permutation(design.split(" + "))
    formula = " + ".join([rng.choice(["y ~ 1", "y ~ 0"]), *terms]).format(x="x", **spellings)
    return formula, data


@pytest.mark.parametrize("seed", seeds(quick=1, large=150))
def test_joint_tests_do_not_depend_on_how_a_model_is_written(seed):
    rng = np.random.default_rng([41, seed])
    data, design = unbalanced_rows(rng), rng.choice(DESIGNS)
    kind = rng.choice(["plain", "reml", "HC0", "cluster", "mixed"], p=[0.3, 0.2, 0.2, 0.2, 0.1])
    options = {
        "reml": {"reml": True},
        "HC0": {"cov_type": "HC0"},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "use_t": True},
        "mixed": {"reml": True, "use_t": True, "nodes": 1},
    }.get(kind, {})
    tables = []
    for has_rows in (True, False):
        formula, rows = rewritten(rng, data, design)
        if kind == "mixed":
            fit = GLMM.from_formula(formula + " + (1 | site)", rows).fit(**options)
        else:
            fit = GLM.from_formula(formula, rows).fit(**options)
        if not has_rows:
            fit.remove_data()
            fit = pickle.loads(pickle.dumps(fit))
        print(formula, kind)  # for the report of a failure
        tables.append(fit.joint_tests().sort_values(["df", "statistic"]))
    assert tables[0].notna().all(axis=None)
    assert_allclose(*tables, rtol=2e-3 if kind == "mixed" else 1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", seeds(quick=1, large=60))
def test_smooth_values_and_slopes_add_up_to_predictions(seed):
    rng = np.random.default_rng([42, seed])
    data, term = with_smooth(rng, with_counts(rng, random_rows(rng, 200), least_mean=1))
    fit = GLM.from_formula(f"y ~ {term}", data).fit(cov_type=rng.choice(["nonrobust", "HC0"]))
    new = data[:20].assign(string="v")
    name, step = ("age" if "age" in term else "depth"), 1e-5
    values = slopes = 0.0
    for title in (title for title in fit.smooths.index if "[u]" not in title):
        factor = new.depth if title.endswith(":depth") else 1.0
        table, band = (fit.smooth_values(title, new, simultaneous=flag) for flag in (False, True))
        ratios = (band.upper - band.value) / (table.upper - table.value)
        assert ratios.between(1 - 1e-6, 1.55).all()  # Bonferroni's band for 20 points is the widest
        values += factor * table.value
        if name in table:
            slopes += factor * fit.smooth_values(title, new, slope=name).value
    below, here, above = (
        fit.predict(new.assign(**{name: new[name] + shift}), "linear") for shift in (-step, 0, step)
    )
    assert np.ptp(here - values) < 1e-9
    assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", seeds(quick=1, large=12))
def test_autocorrelations_of_right_models_keep_to_the_band(seed):
    rng, outside = np.random.default_rng([43, seed]), []
    terms = rng.choice(["1", "C(g)", "s(t, k=5)", "(1 | g)", "ar1(t | g)"])
    times, sd = int(log_uniform(rng, 8, 100)), 0.4 * ("ar1" in terms)
    for _ in range(20):
        data = panel(rng, 300 // times, times, log_uniform(rng, 1, 1000), sd)
        options = {"freq_weights": 1.0 * (rng.random(len(data)) > 0.05)}
        fit = (
            (GLMM if "|" in terms else GLM).from_formula(f"y ~ x + {terms}", data, **options).fit()
        )
        outside += is_outside(plotted(fit, "t", "g", 5, random_state=rng)).tolist()
    assert stats.binom.sf(sum(outside) - 1, len(outside), 0.05) > 1e-4, terms
