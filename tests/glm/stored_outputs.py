"""What a user may pickle besides results, and what each such object must still say when opened.

A fixture is made once, by running this file as a script on the commit that fixes a format.
"""

import pickle
import sys
import warnings

import numpy as np
import pandas as pd

import cmpmu

NEW = {"x": [-1.0, 2.0], "g": ["b", "a"], "flag": [True, False], "hours": [1.0, 3.0], "k": [0, 4]}
NEW["day"] = pd.to_datetime(["2021-01-11", "2021-03-29"])


def _data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "g": list("abc") * 20, "k": np.arange(60) // 10})
    data["flag"], data["hours"] = rng.random(60) < 0.5, rng.uniform(1, 2, 60)
    mean = data.hours * np.exp(1.5 + 0.3 * data.x + rng.normal(0, 0.5, 6)[data.k])
    return data.assign(y=rng.poisson(mean), fewer=rng.poisson(mean) * (rng.random(60) < 0.8))


def _mixed_outputs(data):
    data = data.assign(day=pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * (data.index % 10), "D"))
    data["y"] += (8 + 8 * np.sin(data.index / 2)).astype(int)
    model = cmpmu.GLMM.from_formula("y ~ g + x + ar1(day | k)", data, exposure="hours", nu=1)
    serial, small = (model.fit(reml=True, use_t=True) for _ in range(2))
    small.remove_data()
    rare = cmpmu.GLMM.from_formula("fewer ~ g + x + (1 | k)", data).fit(nodes=9)
    return {
        "serial": serial,
        "serial, no rows": small,
        "forecast": serial.get_prediction(NEW),
        "means by t": small.marginal_means("x", by="g", at={"x": [-1, 0, 1]}, effects="average"),
        "quadrature": rare,
        "groups' means": rare.marginal_means("k", effects="fitted"),
    }


def _smooth_and_censored_outputs(data):
    data = data.assign(y=data.y + (6 + 6 * np.sin(3 * data.x)).astype(int))
    data["low"], data["most"] = data.y.clip(upper=20), data.y.where(data.y < 20, np.inf)
    terms = {
        "thin plate": "s(x, k=6)",
        "by a factor": "g + s(x, by=g, bs='ps', k=5)",
        "cyclic": "s(x, bs='cc', k=6, knots=[-3, 3]) + s(scale(hours), bs='cr', k=4, by=k)",
        "surface": "s(x, hours, k=12)",
        "tensor": "te(x, hours, k=[5, 3])",
    }
    found = {name: cmpmu.GLM.from_formula(f"y ~ {own}", data).fit() for name, own in terms.items()}
    censored = cmpmu.GLM.from_formula("low ~ s(x, k=6)", data, "~ s(hours, k=4)", upper="most")
    mixed = cmpmu.GLMM.from_formula("low ~ s(x, k=6) + (1 | k)", data, upper="most")
    for name, model in {"censored": censored, "censored and mixed": mixed}.items():
        found[name], found[f"{name}, no rows"] = model.fit(), model.fit()
        found[f"{name}, no rows"].remove_data()
    return found | {
        "censored model": cmpmu.GLM.from_formula("low ~ s(x, k=6)", data, upper="most"),
        "smooth means": found["thin plate"].marginal_means("x", at={"x": [-1, 0, 1]}),
        "smooth prediction": found["censored and mixed"].get_prediction(NEW),
        "smooth summary": found["censored"].summary(),
    }


def _later_smooth_outputs(data):
    """Smooths of times, a level without a curve, and tests with Satterthwaite's df."""
    data = data.assign(day=pd.Timestamp("2021-01-04") + pd.to_timedelta(data.index, "D"))
    dated, small = (cmpmu.GLM.from_formula("y ~ s(day, k=5)", data).fit() for _ in range(2))
    small.remove_data()
    with_control = data.assign(x=data.x * (data.g != "a"))
    mixed = cmpmu.GLMM.from_formula("y ~ s(x, k=5) + (1 | k)", data)
    return {
        "dated": dated,
        "dated, no rows": small,
        "control": cmpmu.GLM.from_formula("y ~ g + s(x, by=g, k=5)", with_control).fit(),
        "smooth by t": mixed.fit(use_t=True),
    }


def _bounded_outputs(data):
    """A group that is censored in every row, and a nu that runs to infinity."""
    counts = 20 * data.y * (1 + 9 * (data.k == 4))
    data = data.assign(low=counts.clip(upper=300), most=counts.where(counts < 300, np.inf))
    sold_out = cmpmu.GLMM.from_formula("low ~ x + (1 | k)", data, upper="most").fit()
    data["day"] = pd.Timestamp("2021-01-04") + pd.to_timedelta(data.index, "D")
    data["y"] = np.round(500 + 200 * np.sin(data.index / 3)) + data.y
    with warnings.catch_warnings(action="ignore", category=cmpmu.BoundaryWarning):
        level = cmpmu.GLMM.from_formula("y ~ ar1(day | 1)", data).fit()
    return {
        "sold out": sold_out,
        "skewed prediction": sold_out.get_prediction(NEW),
        "level nu": level,
    }


def outputs():
    data, on_hours = _data(), {"exposure": "hours"}
    plain = cmpmu.GLM.from_formula("y ~ g + x:flag + scale(hours):g", data, **on_hours).fit(
        reml=True
    )
    hurdle = cmpmu.HurdleGLM.from_formula("fewer ~ g + x", data, "~ flag", formula_zi="~ x").fit()
    mixed = cmpmu.GLMM.from_formula("y ~ g + x + (x || k)", data, **on_hours).fit()
    no_rows = cmpmu.GLM.from_formula("y ~ g + x", data, link="sqrt", **on_hours).fit()
    no_rows.remove_data()
    found = {"plain": plain, "mixed": mixed, "no rows": no_rows, "model": hurdle.model}
    small = cmpmu.GLMM.from_formula("y ~ g + x + (1 | k)", data, **on_hours).fit(reml=True)
    small.remove_data()
    found["mixed, no rows"] = small
    found["nested"] = cmpmu.GLM.from_formula(
        "fewer ~ I(k > 1) / C(k) + x", data, zeros="hurdle"
    ).fit()
    fits = {"plain": plain, "hurdle": hurdle, "mixed": mixed, "no rows": no_rows}
    for name, fit in fits.items():
        zero = {"effects": "zero"} if fit is mixed else {}
        found[f"{name} prediction"] = fit.get_prediction(NEW, **zero)
        found[f"{name} means"] = fit.marginal_means("x", by="g", at={"x": [-1, 0, 1]})
        found[f"{name} summary"] = fit.summary()
    return (
        found
        | _mixed_outputs(data)
        | _smooth_and_censored_outputs(data)
        | _later_smooth_outputs(data)
        | _bounded_outputs(data)
        | {
            "probabilities": hurdle.get_prediction(NEW, which="prob", y_values=[0, 3]),
            "average": plain.get_prediction(which="mean", average=True),
            "generic": plain.get_prediction(NEW, which="mean"),
            "summary2": plain.summary2(),
            "test": plain.test_poisson(),
            "simulated": plain.test_zeros(simulations=9),
            "influence": plain.get_influence(),
            "estimator": cmpmu.CMPMuRegressor().fit(data[["x"]].to_numpy(), data.y),
        }
    )


def described(output):
    """Return the numbers and the texts that an object gives."""
    if isinstance(output, tuple):
        return [list(output), str(output._fields)]
    if hasattr(output, "pairwise"):
        figure = output.plot()
        curve = figure.axes[0].lines[0].get_ydata()
        sys.modules["matplotlib.pyplot"].close(figure)
        notes = repr(output).partition("\n\n")[2]
        return [output.table.to_numpy(), output.pairwise("holm").to_numpy(), curve, notes]
    if hasattr(output, "dfbetas"):
        return [output.dfbetas, output.cooks_distance[0], output.d_fittedvalues]
    if hasattr(output, "summary_frame"):
        table = output.summary_frame(0.1)
        return [table.to_numpy(), str([*table.columns, *table.index]), output.tvalues]
    if hasattr(output, "as_html"):
        return [output.as_text(), output.as_html(), output.as_latex()]
    if hasattr(output, "coef_"):
        return [output.predict([[0.5]])]
    fit = output.fit() if hasattr(output, "fit") else output
    return [
        fit.predict(NEW).to_numpy(),
        fit.conf_int().to_numpy(),
        fit.aic,
        str(list(fit.bse.index)),
        *_of_serial_effects(fit),
        *([fit.smooths.to_numpy(), fit.model.n_censored] if len(fit.smooths) else []),
    ]


def _of_serial_effects(fit):
    if not any("ar1" in name for name in getattr(fit, "n_groups", ())):
        return []
    limits = fit.variance_components.to_numpy(), fit.serial_parameters.iloc[:, :3].to_numpy()
    return [*limits, fit.icc, fit.serial_parameters["unit"].item()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = {name: (output, described(output)) for name, output in outputs().items()}
    with open(sys.argv[1], "xb") as file:
        pickle.dump(stored, file)
