"""The warnings of a mixed fit."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning
from ..._core import Floats
from .._fitting.boundaries import BoundaryKind
from .._predictors import DISPERSION
from .ceilings import has_no_exact_count
from .check import HARMLESS, Accuracy, width_errors
from .design import Serial
from .laplace import MixedFit
from .nodes import is_rippled, is_rough
from .optimiser import Stop
from .solution import MixedSolution
from .walls import walled_cells

_CANCELLED = 5.0  # the size of the effects, over that of their sum
_CONFOUNDED = 0.7  # a correlation of the estimates of nu and of a serial effect's sd
_PRECISE = 0.1  # a standard error of log nu, and of log sd, at which that does no harm
_VAGUE = 0.5  # a standard error of log nu
# Limits that are too narrow by this factor cover 87% in place of 95%.
_WRONG_WIDTH = 1.3
# Beside a coefficient without an estimate, REML's gradient has errors of about 3e-8 of the rows'
# information. From here they pass the gradient at which a climb ends.
_NOISY_INFORMATION = 1e4
_CHECK = "Leave out nodes=1, and the fit will check and correct it"


def _unchecked_doubts(fit: MixedFit, is_nu_finite: bool) -> Iterator[str]:
    """Name the signs of a poor approximation that show without the check."""
    mode = fit.optimum.point.mode
    if fit.objective.is_clipped:
        yield (
            "Laplace's approximation breaks down here, as some counts are far from their sharp "
            "means. The fit uses a form of it in which no row has negative curvature, and corrects "
            f"its log-likelihood by quadrature. {_CHECK}"
        )
    elif is_rough(mode) and is_nu_finite:
        is_sharp = is_rippled(mode)
        nu = np.broadcast_to(mode.setting.rows.nu, is_sharp.shape)[is_sharp].mean()
        yield (
            f"nu is large ({nu:.3g}) for such small counts, so a group's likelihood is rippled and "
            f"the approximation may be off by 0.1 or more. {_CHECK}"
        )


def _in_errors(distance: float) -> str:
    return f"about {distance:.2g} standard errors" if distance < 100 else "an unknown amount"


def _checked_doubts(fit: MixedFit, accuracy: Accuracy) -> Iterator[str]:
    objective, error = fit.objective, _in_errors(accuracy.laplace_error)
    if objective.rule is None:
        if not accuracy.laplace_error < HARMLESS or objective.is_clipped:
            yield f"Laplace's approximation is off by {error}, and quadrature could not correct it"
        return
    if accuracy.integrated and not accuracy.laplace_error < HARMLESS:
        left = accuracy.laplace_error * (1 - objective.rule.share)
        rest = "the other effects, so some error remains"
        if not objective.rule.is_held[: objective.design.fixed.start].any():
            rest = "REML's integral over the coefficients, where it does less harm"
        elif HARMLESS / 2 < left < 100:
            rest = f"the other effects, where it may still be off by {_in_errors(left)}"
        yield (
            f"Laplace's approximation was off by {error}. The fit corrects that for the effects of "
            f"{list(accuracy.integrated)}, but keeps the approximation for {rest}"
        )
    if not (accuracy.has_enough_nodes or fit.optimum.stop is Stop.INFINITE_NU):
        bse = f"their standard errors by {accuracy.bse_error:.0%}, " if accuracy.bse_error else ""
        cure = "Raise nodes, or leave it out"
        if accuracy.is_automatic:
            cure = "More would take too long: simplify the random effects, or fix nu"
        yield (
            f"{objective.nodes} nodes are too few here: the approximation may move the estimates "
            f"by {_in_errors(accuracy.nodes_error)}, {bse}and llf by {accuracy.llf_error:.2g}. "
            f"{cure}"
        )


def _doubts_beside_walls(fit: MixedFit, solution: MixedSolution) -> Iterator[str]:
    """Name what censored counts spoil that the check of the nodes does not see."""
    objective, problem = fit.objective, fit.white.problem
    design, rule = objective.design, objective.rule
    walled = walled_cells(design, fit.optimum.point.mode)
    if walled is None:
        return
    for j, grouping in enumerate(design.groupings):
        levels = walled.filled(grouping.codes, problem.row_weights)
        if levels.size and (rule is None or j not in rule.groupings):
            cure = _CHECK if rule is None else "Compare with a fit of that grouping alone"
            yield (
                f"{levels.size} levels of {grouping.name!r} have only censored counts, which bound "
                "their effects without fixing them. The fit takes those effects by Laplace's "
                f"approximation, so its estimates and errors may be far off. {cure}"
            )
        elif shared := walled.shared(grouping.codes, levels).size:
            yield (
                f"{shared} levels of {grouping.name!r} have only censored counts, which bound "
                "their effects without fixing them. The estimates stand, but beside other effects "
                "those levels' random_effects_se, and the limits of their predictions, may be up "
                "to a third too narrow"
            )
    if objective.parameters.skipped and has_no_exact_count(problem):
        yield (
            "every count is censored, so the coefficients' likelihood may be far from normal. REML "
            "and smooths take it as normal, so standard errors may be far off. Compare with a fit "
            "without them"
        )
    if rule is not None and fit.optimum.converged and not _has_runaway(solution):
        factors = width_errors(fit)
        if ((factors > _WRONG_WIDTH) | (factors < 1 / _WRONG_WIDTH)).any():
            yield (
                "the censored counts bound the coefficients more than they fix them, so the "
                "likelihood is far from quadratic, and standard errors do not hold. Use "
                "conf_int(method='profile') and likelihood-ratio tests"
            )


def _has_runaway(solution: MixedSolution) -> bool:
    return any(boundary.runaway is not None for boundary in solution.boundaries)


def _rounding_doubts(fit: MixedFit, solution: MixedSolution) -> Iterator[str]:
    """Under REML, a coefficient without an estimate has a variance that magnifies rounding."""
    is_restricted = fit.objective.parameters.skipped > 0
    information = abs(fit.optimum.point.mode.series.terms[1, 0]).sum()
    if is_restricted and _has_runaway(solution) and information > _NOISY_INFORMATION:
        yield (
            "beside such large counts, a coefficient without an estimate makes the restricted "
            "likelihood noisy, so the variances, any smooths and AIC are imprecise. Merge or drop "
            "the rows that leave it without one"
        )


def _confounding(fit: MixedFit, root: Floats, serial: Serial) -> str:
    """Return any evidence that the data cannot tell a serial effect from nu."""
    parameters, design, point = fit.objective.parameters, fit.objective.design, fit.optimum.point
    at, skipped = fit.white.problem.slices[DISPERSION], parameters.skipped
    of_nu = root[at.start - skipped : at.stop - skipped]
    nu_error = np.linalg.norm(of_nu, axis=1).min()
    has_few_rows_each = len(point.mode.eta) < 1.5 * design.groupings[serial.grouping].size
    is_vague = fit.optimum.stop is Stop.INFINITE_NU or nu_error > _VAGUE
    # Rare counts say little of nu in any model.
    if has_few_rows_each and is_vague and np.median(np.exp(point.mode.eta)) > 1:
        return "the effect may hold all of the counts' spread"
    place = parameters.theta.start + design.diagonal_entry(serial.grouping)
    error, sd = np.linalg.norm(root[place]), abs(point.outer[place])
    shared = of_nu.T @ np.linalg.lstsq(of_nu.T, root[place], rcond=None)[0]
    correlation = np.linalg.norm(shared) / error
    if correlation > _CONFOUNDED and max(error / sd, nu_error) > _PRECISE:
        return f"the estimates of nu and of its sd have a correlation of {correlation:.2f}"
    return ""


def _effects_that_do_nus_job(
    fit: MixedFit, solution: MixedSolution, is_checked: bool
) -> Iterator[str]:
    problem, design = fit.white.problem, fit.objective.design
    for grouping in design.groupings:
        has_one_row_each = grouping.size == problem.row_weights.sum() and not grouping.timeline
        if has_one_row_each and (problem.estimates_nu or not is_checked):
            yield (
                f"{grouping.name!r} has a level for each row. Such an effect does nu's job, so the "
                "two are hard to tell apart, and Laplace's approximation is poor. Drop that term, "
                "or fix nu and use the default nodes"
            )
    if not problem.estimates_nu or fit.optimum.stop is Stop.LEVEL_NU:
        return  # the boundary's warning then says it
    for serial in design.serials:
        if evidence := _confounding(fit, solution.outer_root, serial):
            yield (
                f"nu and the effect {design.groupings[serial.grouping].name} are hard to tell "
                f"apart: {evidence}. What is new in that effect at each time widens the counts, as "
                "a smaller nu does. Fix nu, as by nu=1, or drop that term"
            )


def _rival_correlations(fit: MixedFit, solution: MixedSolution) -> Iterator[str]:
    """Find a second maximum that lies outside the limits of a clear effect's correlation."""
    design, theta = fit.objective.design, fit.optimum.point.mode.setting.theta
    for place, (number, decay, gaps, *_) in enumerate(design.serials, design.angles.start):
        own = solution.components[number]
        if own.serial is None or not np.sqrt(own.covariance.item()) > 3 * own.errors.item():
            continue
        angle, error = decay.folded(theta[place], gaps), np.linalg.norm(own.serial.angle_moves)
        others = [decay.folded(rival[place], gaps) for rival in fit.rivals]
        far = max(others, key=lambda other: abs(other - angle), default=angle)
        # The best of Laplace's maxima is among them, and quadrature may have moved from it.
        if abs(far - angle) > 3 * error and np.ptp(others) > 3 * error:
            yield (
                f"for {design.groupings[number].name}, a {decay.name} of "
                f"{decay.parameter(far):.3g} fits nearly as well. The limits cover only the peak "
                "around the estimate"
            )


def _cancelling_effects(fit: MixedFit) -> Iterator[str]:
    """Find independent effects that are each far larger than their sum on the fitted rows."""
    design, mode = fit.objective.design, fit.optimum.point.mode
    for grouping, place in zip(design.groupings, design.places, strict=True):
        if len(grouping.correlated) > 1:
            at = place.columns
            parts = mode.setting.columns[:, at] * mode.effects[design.index[:, at]]
            size, of_sum = np.sqrt((parts**2).sum(axis=1).mean()), parts.sum(axis=1).std()
            left = min(of_sum, mode.eta.std())  # fixed effects may take up much of the sum
            if size > _CANCELLED * (left + 0.2):
                yield (
                    f"the effects {grouping.columns.names} of {grouping.name!r} are huge, and "
                    "cancel on the data. They are independent where the slope's column is 0, far "
                    "from the data, so means for a typical or a new group are of no use. Centre "
                    "that column, or write | in place of ||"
                )


@np.errstate(all="ignore")  # a standard deviation may be 0
def warnings_for(
    fit: MixedFit, solution: MixedSolution, accuracy: Accuracy | None, converged: bool
) -> list[Warning]:
    boundaries, stop = solution.boundaries, fit.optimum.stop
    warned: list[Warning] = [BoundaryWarning(boundary.message) for boundary in boundaries]
    is_nu_finite = all(boundary.kind is not BoundaryKind.NU_INFINITE for boundary in boundaries)
    doubts = [*_effects_that_do_nus_job(fit, solution, accuracy is not None)]
    if accuracy is None:
        doubts += _unchecked_doubts(fit, is_nu_finite)
    else:
        doubts += _checked_doubts(fit, accuracy)
    doubts += _doubts_beside_walls(fit, solution)
    doubts += _rounding_doubts(fit, solution)
    warned += map(
        UserWarning, [*doubts, *_rival_correlations(fit, solution), *_cancelling_effects(fit)]
    )
    if not converged and stop is not Stop.INFINITE_NU:  # an infinite nu has its own warning
        cure = "Raise maxiter" if stop is Stop.MAXITER else "Simplify the random effects"
        message = f"the fit did not converge in {fit.optimum.iterations} iterations. {cure}"
        warned.append(ConvergenceWarning(message))
    return warned
