"""Random data and formulas, and the rule of every sweep: two routes agree, or one of them warns."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from cmpmu import BoundaryWarning, cmp_mu
from cmpmu._checks import RefusalError
from tests.support import log_uniform

NUMBERS = ["x", "year", "whole", "nullable", "single", "np.log(size)", "center(year)"]
BOOLEANS = ["flag", "maybe", "boxed", "I(x > 0.3)"]
FACTORS = ["text", "string", "category", "ordered", "C(code)", "C(day.dt.quarter)", "period"]


def random_rows(rng, rows):
    """A column of every type. `year` and `size` lie far from 0."""

    def pick(*levels):
        return np.array(levels)[rng.permutation(rows) % len(levels)]

    columns = {
        "x": rng.normal(size=rows),
        "year": rng.choice([2e3, 1e5]) + rng.uniform(0, 20, rows),
        "whole": rng.integers(-3, 9, rows).astype(rng.choice(["int8", "int64"])),
        "nullable": pd.array(rng.integers(0, 50, rows), "Int64"),
        "single": rng.normal(size=rows).astype(np.float32),
        "size": log_uniform(rng, 1e6, 1e7, rows),
        "flag": pick(False, True, True),
        "maybe": pd.array(pick(False, True), "boolean"),
        "boxed": pd.Series(pick(False, True), dtype=object),
        "text": pd.Series(pick("b", "a", "c"), dtype=object),
        "string": pd.array(pick("u", "v"), "string"),
        "category": pd.Categorical(pick("q", "p", "r"), ["r", "q", "p"]),
        "ordered": pd.Categorical(pick("low", "high"), ["low", "high"], ordered=True),
        "code": pick(10, 20, 5),
        "day": pd.to_datetime(pick("2021-02-01", "2021-05-01", "2022-05-07", "2021-11-30")),
        "period": pd.PeriodIndex(pick("2020-12", "2021-01"), freq="M"),
        "hours": log_uniform(rng, 0.3, 3, rows),
        "w": rng.integers(0, 4, rows),
    }
    return pd.DataFrame(columns).set_axis(rng.permutation(rows) * 2)


def with_counts(rng, data, effects=0.0, nu=None, zeros=None, least_mean=0.01):
    """Add counts whose mean lies between 0.01 and 1e5."""
    mean = log_uniform(rng, least_mean, 1e5)
    slope = min(0.3, 3 / np.sqrt(mean))  # so that a formula without it is not hopeless
    mu = mean * data.hours * np.exp(effects + slope * (data.x + (data.text == "a") - data.flag))
    y = cmp_mu.rvs(mu, nu or log_uniform(rng, 0.3, 4), random_state=rng)
    if zeros in ("inflated", "hurdle"):
        y *= rng.random(len(y)) > 0.25
    return data.assign(y=y)[y >= (zeros == "truncated")]


def with_censoring(rng, data):
    """Cap some counts by a stock, and report others in bands. `most` is their upper limit."""
    y, kind = data.y.to_numpy(), rng.choice(3, len(data), p=rng.dirichlet([4, 2, 2]))
    stock, width = rng.permutation(y) + 1, rng.integers(2, 4 + 2 * np.sqrt(y.mean()))
    band = y // width * width
    lower = np.choose(kind, [y, np.minimum(y, stock), band])
    return data.assign(
        y=lower, most=np.choose(kind, [y, np.where(y < stock, y, np.inf), band + width - 1])
    )


def with_smooth(rng, data):
    """Add columns that the counts bend in, or do not. Return the data, and a random smooth term."""
    age = rng.choice([0, 1e4]) + rng.gamma(rng.choice([1, 9]), size=len(data))
    if rng.random() < 0.5:  # the counts then rise and fall with it
        ranks = (data.y + rng.normal(0, 1 + 2 * data.y.std(), len(data))).rank(
            method="first", pct=True
        )
        age = np.sort(age)[
            (0.5 + rng.choice([-0.5, 0.5], len(data)) * ranks).rank(method="first").astype(int) - 1
        ]
    terms = [f"s(age, k={rng.integers(4, 12)}, bs='{bs}')" for bs in ("tp", "cr", "cc", "ps")]
    terms += ["te(age, depth, k=3)", "s(depth, hours, k=8)", "s(age, k=5, by=depth)"]
    terms += ["string + s(age, k=5, by=string)", "s(age, k=5) + s(depth, k=5)"]
    return data.assign(age=age, depth=rng.random(len(data))), str(rng.choice(terms))


def random_terms(rng, most=3, choices=NUMBERS + 2 * BOOLEANS + FACTORS):
    """Return terms such as a, a:b, a*b and a/b, in which a column has one spelling."""
    twins = {"center(year)": "year"}
    pool = list({twins.get(name, name): name for name in rng.permutation(choices)}.values())[:4]
    terms = []
    for _ in range(rng.integers(1, most + 1)):
        parts = rng.choice(pool, rng.choice([1, 2, 3], p=[0.4, 0.5, 0.1]), replace=False)
        terms.append(rng.choice([":", "*", "/"]).join(parts))
    return terms


def formula_of(terms, has_intercept=True):
    return "y ~ " + " + ".join(terms if has_intercept else ["0", *terms])


class Outcome(NamedTuple):
    value: Any  # None if it was refused
    warned: list[Warning]

    @property
    def is_doubtful(self):
        """A finished fit on a boundary is no excuse for another likelihood."""
        is_plain = all(
            isinstance(w, BoundaryWarning) or "Centre that" in str(w) for w in self.warned
        )
        return self.value is None or not (is_plain and getattr(self.value, "converged", True))


def attempt(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = function(*arguments, **options)
        except RefusalError as error:
            return Outcome(None, [error])
    return Outcome(value, [warning.message for warning in caught])


def assert_same_fit(found, right, new, their_new=None, digits=1e-5):
    """Compare two fits by what does not depend on their coefficients' names or units."""
    if found.is_doubtful or right.is_doubtful:
        assert (found.value is None) == (right.value is None), (found.warned, right.warned)
        return False
    print(found.warned, right.warned)  # for the report of a failure
    assert_allclose(found.value.aic, right.value.aic, rtol=1e-9, atol=100 * digits)
    if found.warned or right.warned:
        return True
    options = {"effects": "zero"} if hasattr(found.value, "n_groups") else {}
    ours = found.value.get_prediction(new, **options)
    theirs = right.value.get_prediction(new if their_new is None else their_new, **options)
    rounding = 1e-9 * theirs.predicted  # the robust error of a level with one row is 0
    assert (abs(ours.se - theirs.se) <= 100 * digits * theirs.se + rounding).all()
    assert (abs(ours.predicted - theirs.predicted) <= 100 * digits * theirs.se + rounding).all()
    return True
