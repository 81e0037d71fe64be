"""Fitted searches over the estimators, with the scorer, and what they must still say when opened.

A fixture is made once, by running this file as a script on the commit that fixes a format.
"""

import pickle
import sys

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from cmpmu import CMPMuRegressor
from cmpmu.integrations.boosting import CMPMuBoostingRegressor


def rows():
    """Wide counts, with a factor whose levels are scarce."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "kind": np.arange(300) % 40})
    return X, rng.negative_binomial(10, 1 / (1 + np.exp(1 + X.x + X.kind % 2 / 2)))


def searches():
    X, y = rows()
    candidates = [(CMPMuRegressor(), {"alpha": [0.01, 100]})]
    for engine in ("lightgbm", "xgboost"):
        candidates.append((CMPMuBoostingRegressor(engine, cv=2, n_jobs=1), {"n_estimators": [20]}))
    for model, grid in candidates:
        features = X if "alpha" in grid else X.astype({"kind": "category"})
        search = GridSearchCV(model, grid, scoring=model.log_likelihood_scorer, cv=2)
        yield search.fit(features, y), features.to_dict("list"), y


def described(search, columns, y):
    X = pd.DataFrame(columns)
    X = X if isinstance(search.estimator, CMPMuRegressor) else X.astype({"kind": "category"})
    predicted = search.best_estimator_.predict_distribution(X[:8])
    return [search.score(X, y), *predicted.mean(), *predicted.var()]


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        pickle.dump([(stored, described(*stored)) for stored in searches()], file)
