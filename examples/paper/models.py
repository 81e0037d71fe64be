"""The paper's six models: ours, two from statsmodels, and three as short likelihoods."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess3

from cmpmu import cmp_mu, log_rate, mean_from_log_rate

LogPmf = Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # (y, predictor, dispersion)


class Fit(NamedTuple):
    estimates: pd.Series
    errors: pd.Series
    dispersion: float
    llf: float

    @property
    def aic(self) -> float:
        return 2 * (len(self.estimates) + 1 - self.llf)


def classical_cmp(y: np.ndarray, log_rate: np.ndarray, nu: float) -> np.ndarray:
    return cmp_mu.logpmf(y, mean_from_log_rate(log_rate, nu), nu)


def gamma_count(y: np.ndarray, log_rate: np.ndarray, shape: float) -> np.ndarray:
    """The number of arrivals in unit time, when waiting times are gamma distributed."""
    time, before, after = shape * np.exp(log_rate), shape * y, shape * (y + 1)
    from_above = special.gammainc(before, time) - special.gammainc(after, time)
    from_below = special.gammaincc(after, time) - special.gammaincc(before, time)
    return np.log(np.where(before > time, from_above, from_below))


def hyper_poisson(y: np.ndarray, log_mean: np.ndarray, gamma: float) -> np.ndarray:
    """p(y) is proportional to rate**y / Gamma(gamma + y); Newton's method finds the rate."""
    counts, mean = np.arange(8 * y.max() + 30)[:, None], np.exp(log_mean)
    penalty = special.gammaln(gamma + counts)
    log_rate = np.log(mean * (gamma + mean) / (1 + mean))
    for _ in range(50):
        pmf = special.softmax(counts * log_rate - penalty, axis=0)
        gap = (counts * pmf).sum(0) - mean
        step = gap / ((counts - mean - gap) ** 2 * pmf).sum(0)
        log_rate -= np.clip(step, -0.5, 0.5)
        if abs(step).max() < 1e-9:
            break
    return (
        y * log_rate
        - special.gammaln(gamma + y)
        - special.logsumexp(counts * log_rate - penalty, axis=0)
    )


def _maximise(log_pmf: LogPmf, ours: Any, start: tuple[np.ndarray, float]) -> Fit:
    """Maximise over orthonormal columns, where finite differences are well scaled."""
    design, y = ours.design_matrix(), ours.model.endog
    basis, triangle = np.linalg.qr(design.to_numpy())

    def loss(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                -log_pmf(y, basis @ point[:-1], np.exp(point[-1])).sum(), nan=1e10, posinf=1e10
            )

    found = optimize.minimize(loss, np.r_[basis.T @ start[0], np.log(start[1])], jac="3-point")
    to_raw = np.linalg.inv(triangle)
    covariance = to_raw @ np.linalg.inv(approx_hess3(found.x, loss, 1e-3))[:-1, :-1] @ to_raw.T
    columns = (
        pd.Series(values, design.columns)
        for values in (to_raw @ found.x[:-1], np.sqrt(np.diag(covariance)))
    )
    return Fit(*columns, np.exp(found.x[-1]), -found.fun)


def _from_statsmodels(model: type, ours: Any, dispersion: float) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # trial steps leave the generalized Poisson's range
        model = model(ours.model.endog, ours.design_matrix())
        rough = model.fit(
            np.r_[ours.params.iloc[:-1], dispersion], method="nm", maxiter=5000, disp=0
        )
        found = model.fit(rough.params, method="newton", disp=0)
    return Fit(found.params.iloc[:-1], found.bse.iloc[:-1], found.params.iloc[-1], found.llf)


def fit_model(name: str, ours: Any) -> Fit:
    """Fit one of the six models to the rows and columns of a fitted `cmpmu.GLM`."""
    log_mean, nu = ours.predict(which="linear").to_numpy(), ours.nu
    if name == "NB":
        found = _from_statsmodels(sm.NegativeBinomial, ours, 1.0)
        return found._replace(dispersion=1 / found.dispersion)
    if name == "GP":
        return _from_statsmodels(partial(sm.GeneralizedPoisson, p=2), ours, 0.0)
    if name == "CMP":
        return _maximise(classical_cmp, ours, (log_rate(np.exp(log_mean), nu), nu))
    if name == "GC":
        return _maximise(gamma_count, ours, (log_mean, max(nu, 0.2)))
    if name == "hP":
        return _maximise(hyper_poisson, ours, (log_mean, 1 / nu))
    return Fit(ours.params.iloc[:-1], ours.bse.iloc[:-1], nu, ours.llf)
