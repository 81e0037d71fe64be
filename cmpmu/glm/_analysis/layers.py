"""A fit as the weights of linear layers, for a network's head."""

from typing import Any, NamedTuple

import numpy as np

from ..._core import Floats
from .._predictors import DISPERSION, MEAN, ZERO, Zeros
from .fitted import Fitted


class Layers(NamedTuple):
    """Each part's weights on the columns of `design_matrix`."""

    mean: Floats
    dispersion: Any  # weights for log nu, or a constant nu as it is
    zero: Floats | None
    zeros: Zeros | None
    is_nu_fixed: bool


def layers_of(results: Any) -> Layers:
    fitted: Fitted = results._fitted
    problem, kinds = fitted.problem, list(fitted.schema.names)
    if not problem.has_log_link:
        raise ValueError("only a fit with the log link converts to a head")
    parts = [fitted.params[problem.slices[kind]] for kind in kinds]
    weights = {
        kind: np.concatenate([part * (j == place) for j, part in enumerate(parts)])
        for place, kind in enumerate(kinds)
    }
    nu = weights.get(DISPERSION, problem.row_parameters(fitted.params)[DISPERSION])
    is_fixed = problem.fixed_nu is not None or (np.ndim(nu) == 0 and nu == 0)
    return Layers(weights[MEAN], nu, weights.get(ZERO), problem.family.zeros, is_fixed)
