"""Telling the user where a fit is on a boundary, or its approximation is not to be trusted."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning
from .._fitting.boundaries import Boundary
from .._predictors import DISPERSION
from .fit import MixedFit
from .optimiser import Stop

# Past these, with a variance near 1 or below, one group's error can reach 0.1.
_SHARP_FOR_LAPLACE, _SHARP_FOR_QUADRATURE = 8.0, 20.0
_CANCELLED = 5.0  # the size of the effects, over that of their sum


def _doubts(fit: MixedFit, is_nu_finite: bool) -> Iterator[str]:
    problem, design, mode = fit.white.problem, fit.objective.design, fit.optimum.point.mode
    is_laplace = fit.objective.rule is None
    check = "Compare with fit(nodes=25)" if is_laplace else "Compare with more nodes"
    if design.entries[0].size > 1:
        check = "Compare with a fit of the main grouping alone, with fit(nodes=25)"
    for grouping in design.groupings:
        has_one_row_each = grouping.size == problem.row_weights.sum()
        if has_one_row_each and (is_laplace or DISPERSION in problem.predictors):
            yield (
                f"{grouping.name!r} has a level for each row. Such an effect does nu's job, so the "
                "two are hard to tell apart, and the approximation is poor. Drop that term, or fix "
                "nu and use fit(nodes=25)"
            )
    nu, mu = np.broadcast_arrays(mode.setting.rows.nu, np.exp(mode.eta))
    is_sharp = (nu > (_SHARP_FOR_LAPLACE if is_laplace else _SHARP_FOR_QUADRATURE)) & (
        mu < 1.5 * nu
    )
    if fit.objective.is_clipped and is_laplace:
        yield (
            "Laplace's approximation breaks down here, as some counts are far from their sharp "
            "means. The fit uses a form of it in which no row has negative curvature, and corrects "
            f"its log-likelihood by quadrature. {check}"
        )
    elif is_sharp.mean() > 0.1 and is_nu_finite:
        yield (
            f"nu is large ({nu[is_sharp].mean():.3g}) for such small counts, so a group's "
            f"likelihood is rippled and the approximation may be off by 0.1 or more. {check}"
        )


def _cancelling_effects(fit: MixedFit) -> Iterator[str]:
    """Find independent effects that are each far larger than their sum on the fitted rows."""
    design, mode = fit.objective.design, fit.optimum.point.mode
    for grouping, place in zip(design.groupings, design.places, strict=True):
        if len(grouping.correlated) > 1:
            at = place.columns
            parts = mode.setting.columns[:, at] * mode.effects[design.index[:, at]]
            size, of_sum = np.sqrt((parts**2).sum(axis=1).mean()), parts.sum(axis=1).std()
            if size > _CANCELLED * (of_sum + 0.2):
                yield (
                    f"the effects {grouping.columns.names} of {grouping.name!r} are huge, and "
                    "cancel on the data. They are independent where the slope's column is 0, far "
                    "from the data, so means for a typical or a new group are of no use. Centre "
                    "that column, or write | in place of ||"
                )


def warnings_for(fit: MixedFit, boundaries: list[Boundary], converged: bool) -> list[Warning]:
    warned: list[Warning] = [BoundaryWarning(boundary.message) for boundary in boundaries]
    is_nu_finite = not any("nu runs to infinity" in boundary.message for boundary in boundaries)
    warned += map(UserWarning, _doubts(fit, is_nu_finite))
    warned += map(UserWarning, _cancelling_effects(fit))
    stop, iterations = fit.optimum.stop, fit.optimum.iterations
    if not converged and stop is not Stop.CORNER:  # a corner has its own warning
        cure = "Raise maxiter" if stop is Stop.MAXITER else "Simplify the random effects"
        message = f"the fit did not converge in {iterations} iterations. {cure}"
        warned.append(ConvergenceWarning(message))
    return warned
