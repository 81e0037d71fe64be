"""A user's script for the regressions."""

from typing import assert_type

import numpy as np
import pandas as pd

from cmpmu import GLM, GLMM, HurdleGLM
from cmpmu.glm import GLMMResults, GLMResults, LRTest, MarginalMeans, Prediction, Summary

rng = np.random.default_rng(0)
data = pd.DataFrame(
    {"x": rng.normal(size=120), "g": np.arange(120) % 8, "kind": ["a", "b", "c"] * 40}
)
data["t"] = rng.uniform(1, 2, 120)
data["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 8)[data["g"]])) * (rng.random(120) > 0.1)

results = GLM.from_formula("y ~ x + kind", data, exposure="t").fit(cov_type="HC0", disp=0)
assert_type(results, GLMResults)
error: float = results.bse["x"] + results.params.loc["x"] + results.pvalues.iloc[0]
limits = results.conf_int().loc["x"], results.cov_params().loc["x", "x"]
assert_type(results.llf - results.aic + results.deviance, float)
assert_type(results.converged, bool)
assert_type(results.model.exog_names, list[str])
assert_type(results.summary(), Summary)
assert_type(results.test_poisson(), LRTest)
results.joint_tests().loc["kind", "pvalue"]
assert_type(results.lr_test("x = 0").pvalue, float)
assert_type(results.get_prediction(data, exposure=1.0), Prediction)
assert_type(results.marginal_means("kind", exposure=1), MarginalMeans)
results.marginal_means(["kind"], at={"x": [0, 1]}).pairwise(adjust="holm").head()
results.get_prediction(data).se[0], results.get_distribution(data).sf(3)[0]
results.predict(data, "prob", y_values=[0, 1], exposure=data["t"]), results.resid_pearson.abs()
results.t_test([0, 1, 0, 0]), results.wald_test((np.eye(4)[1:], np.zeros(3))), float(results.nu)

(
    results.summary().as_text().upper(),
    results.summary2().tables,
    results.get_margeff().summary_frame(),
)
results.get_influence().dfbetas[0], results.get_margeff().margeff[0]

arrays = GLM(data["y"].to_numpy(), np.ones((120, 1)), zeros="hurdle").fit()
arrays.params[0], arrays.model.loglike(arrays.params), np.exp(arrays.conf_int())
assert_type(HurdleGLM.from_formula("y ~ x", data, formula_zi="~ x"), HurdleGLM)

mixed = GLMM.from_formula("y ~ x + kind + (1 | g)", data, exposure="t").fit(reml=True)
assert_type(mixed, GLMMResults)
assert_type(mixed.n_groups["g"], int)
mixed.random_effects["g"].loc[0], mixed.predict(data, effects="average")
mixed.plot_autocorrelation(np.arange(120), ["g"], lags=3, random_state=0).suptitle("lags")
GLM.from_formula("y ~ s(x)", data).fit().smooth_values("s(x)", {"x": [0]}, slope=True)["se"]
assert_type(mixed.icc + mixed.rsquared_marginal, float)
mixed.marginal_means("kind", effects="average"), mixed.get_prediction(data, effects="average")
assert_type(mixed.compare_lr_test(results).statistic, float)


def rejected() -> None:
    from cmpmu.glm import NoSuchName  # type: ignore[attr-defined]  # noqa: F401

    GLM.from_formula("y ~ x", data, formla_nu="~ x")  # type: ignore[call-arg]
    GLM.from_formula("y ~ x", data, family="poisson")  # type: ignore[call-arg]
    GLM.from_formula("y ~ x", data, zeros="inflate")  # type: ignore[arg-type]
    GLM(data["y"], data[["x"]], link="logarithm")  # type: ignore[arg-type]
    GLMM.from_formula("y ~ (1 | g)", data).fit(cov_type="HC0")  # type: ignore[call-arg]
    results.model.fit(rem1=True)  # type: ignore[call-arg]
    results.model.no_such_thing()  # type: ignore[attr-defined]
    results.no_such_thing()  # type: ignore[attr-defined]
    _ = results.random_effects  # type: ignore[attr-defined]
    results.predict(newdata=data)  # type: ignore[call-arg]
    results.predict(data, effects="zero")  # type: ignore[call-arg]
    results.predict(data, which="median")  # type: ignore[arg-type]
    results.conf_int(method="bootstrap")  # type: ignore[arg-type]
    results.get_prediction().no_such_thing()  # type: ignore[attr-defined]
    results.marginal_means("kind").no_such_thing()  # type: ignore[attr-defined]
    results.summary().as_htlm()  # type: ignore[attr-defined]
    results.get_margeff().no_such_thing()  # type: ignore[attr-defined]
    results.get_influence().no_such_thing()  # type: ignore[attr-defined]
    mixed.no_such_thing()  # type: ignore[attr-defined]
    mixed.simulate(effects="average")  # type: ignore[arg-type]
