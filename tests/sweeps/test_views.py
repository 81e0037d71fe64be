"""The views of random fits keep to their range, and do not depend on how a model is written."""

import numpy as np
import pandas as pd
import pytest

from cmpmu import GLM, GLMM, cmp_mu
from tests.support import log_uniform
from tests.sweeps.draws import attempt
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
@pytest.mark.parametrize("seed", seeds(quick=2, large=60))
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
