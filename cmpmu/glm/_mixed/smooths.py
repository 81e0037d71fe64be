"""What a mixed fit reports of its smooths, whose coefficients REML has integrated out."""

import numpy as np

from ..._core import Floats
from .._fitting.smoothness import Smoothness
from .design import EffectsDesign
from .laplace import MixedFit
from .marginal import IntegratedObjective, Objective
from .modes import Mode, Parameters
from .nodes import rule_for
from .satterthwaite import Satterthwaite


def _params(fit: MixedFit, mode: Mode) -> Floats:
    design, skipped = fit.objective.design, fit.objective.parameters.skipped
    return np.r_[mode.effects[design.fixed], mode.setting.params[skipped:]]


def smoothness_of(fit: MixedFit, outer_root: Floats, use_t: bool) -> Smoothness:
    parameters, design, mode = (
        fit.objective.parameters,
        fit.objective.design,
        fit.optimum.point.mode,
    )
    width, inverse = parameters.skipped, mode.factor.inverse(mode.setting.columns)[0]
    covariance = mode.factor.inverse_blocks(inverse, design.fixed, width)[0]
    information = np.linalg.inv(covariance) - np.diag(mode.setting.prior.own[design.fixed])
    own = parameters.theta.start + np.arange(mode.setting.theta.size)[design.smoothing]
    moves = fit.optimum.beta_moves[:, own] @ outer_root[own]
    params, rest = _params(fit, mode), (0, len(mode.setting.params) - width)
    in_all = np.pad(information, rest), np.pad(covariance, rest), np.pad(moves, [rest, (0, 0)])
    smoothness = Smoothness.of(fit.white, design.log_lambdas(mode.setting.theta), params, *in_all)
    if not use_t:
        return smoothness
    satterthwaite = Satterthwaite.of(fit, outer_root, holds_smoothness=True)
    places = fit.white.problem.smooth_places
    dfs = [satterthwaite.smooth_df(at, smoothness.edf[at].sum()) for at in places]
    return smoothness._replace(denominator_df=np.array(dfs))


@np.errstate(all="ignore")
def llf_given_smooths(fit: MixedFit) -> float:
    """Return the likelihood at the estimates, with only the random effects integrated out."""
    problem, whole, mode = fit.white.problem, fit.objective.design, fit.optimum.point.mode
    design = EffectsDesign(whole.groupings, like=whole)
    parameters = Parameters(problem, design, reml=False)
    outer = parameters.pack(_params(fit, mode), mode.setting.theta[: whole.smoothing.start])
    point = Objective(parameters, fit.objective.is_clipped).from_effects(
        outer, mode.effects[: design.size]
    )
    if point is not None and fit.objective.rule is not None:
        rule = rule_for(design, point.mode)
        point = IntegratedObjective(parameters, rule, fit.objective.nodes).at_mode(point.mode)
    return np.nan if point is None else point.value
