"""A regression's log posterior and gradient in PyMC, against its negative binomial.

It runs in .venv-integrations.
"""

from functools import partial

import numpy as np
import pymc as pm

from cmpmu import cmp_mu
from cmpmu.integrations.pymc import CMPMu

from .common import duration, judged, print_table, race

ROWS = 3000
CASES = {  # the typical mean, and nu
    "typical": (3, 1.5),
    "wide": (8, 0.3),
    "narrow": (3, 20),
    "sparse": (0.05, 0.5),
    "large": (1000, 0.1),
}


def gradient(family, x, y, mean, nu):
    """Return the function that NUTS calls, at the true parameters."""
    with pm.Model() as model:
        beta, log_nu = pm.Normal("beta", 0, 5, shape=x.shape[1]), pm.Normal("log_nu")
        family("y", pm.math.exp(x @ beta), pm.math.exp(log_nu), observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.r_[np.log(mean), [0.2] * (x.shape[1] - 1), np.log(nu)])


def row(case):
    (mean, nu), rng = CASES[case], np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 4))])
    y = cmp_mu.rvs(mean * np.exp(0.2 * x[:, 1:].sum(axis=1)), nu, random_state=rng)
    ours, peer = race(
        *(gradient(family, x, y, mean, nu) for family in (CMPMu, pm.NegativeBinomial))
    )
    return case, mean, nu, duration(ours), duration(peer), judged(ours / peer, 1.5)


if __name__ == "__main__":
    header = [f"PyMC {pm.__version__}", "mean", "nu", "CMP-mu", "negative binomial", "ratio"]
    print_table(header, map(row, CASES))
