"""The start of a long fit, from a fit to a sample of its rows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._checks import RefusalError
from ..._core import Floats
from .._linalg.roots import inverse_root
from .._predictors import MEAN
from .likelihood import Point, value_and_score
from .problem import Problem
from .quasi_newton import climb_by_scores
from .solver import evaluate_penalised, maximise
from .whitening import Whitened

_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN, _SAMPLE_STEPS = (12_000, 100_000), 50, 15
_WIDE = 60  # parameters, from which a pass for the score alone is cheap in every family
_LARGEST_SPREAD = 30.0  # the standard error of a whitened coefficient, from one row
_MOST_SURPRISE = 100.0  # times the squared distance that chance gives a sample's estimates
_KINKED_NU, _KINKED_SHARE = 3.0, 0.1
_NO_GAIN = 3e-17  # for each row


def _chebyshev_step(white: Whitened, point: Point, rows: Problem, of_sample: Point) -> Point:
    """Take Newton's step, corrected for how the curvature changes along it in the sample."""
    root, is_concave = inverse_root(point.observed)
    step = root @ (point.score @ root)
    bend = value_and_score(rows, point.params + step)[1] - of_sample.score
    bend += of_sample.observed @ step
    step += root @ (bend @ root) * white.problem.total_weight / rows.total_weight
    if not (is_concave and np.isfinite(step).all()):
        return point
    moved = evaluate_penalised(white, point.params + step)
    return moved if moved is not None and moved.value > point.value else point


def _is_smooth(rows: Problem, params: Floats) -> bool:
    """At a huge nu the likelihood has kinks, and a sample's maximum may lead to a low one."""
    mu, nu, _ = rows.row_parameters(params)
    return bool(np.mean(nu > _KINKED_NU * (1 + mu)) < _KINKED_SHARE)


def sampled_point(white: Whitened, first_point: Callable[[Whitened], Point]) -> Point | None:
    """Return a start from a sample of the rows, if all the rows bear it out."""
    problem, width = white.problem, len(white.problem.names)
    wanted = np.clip(problem.size / 16, *_SAMPLE_ROWS)
    share = max(wanted, _SAMPLE_ROWS_PER_COLUMN * width) / problem.size
    if share > 1 / 3 or problem.layout.is_sparse or not problem.has_log_link:
        return None
    if white.penalty is not None or not (rows := problem.sample(share)).largest_count:
        return None
    sample = Whitened.already(rows)
    try:
        ascent = maximise(sample, first_point(sample), _SAMPLE_STEPS, roughly=1.0)
    except RefusalError:
        return None
    # A rare level may have no count in the sample, or no row.
    root, is_concave = inverse_root(ascent.point.observed / rows.total_weight)
    is_known = is_concave and np.linalg.norm(root[problem.slices[MEAN]], 2) < _LARGEST_SPREAD
    if not (ascent.converged and is_known and _is_smooth(rows, ascent.point.params)):
        return None
    params, weight, found = ascent.point.params, problem.total_weight, None
    if problem.is_in_memory and (width >= _WIDE or problem.family.zeros is None):
        scores = partial(value_and_score, problem)
        found = climb_by_scores(scores, params, root / np.sqrt(weight), _NO_GAIN * weight)
    if (point := evaluate_penalised(white, found[0] if found else params)) is None:
        return None
    surprise = np.sum((point.score @ root) ** 2) / weight / problem.mean_weight
    if not surprise < _MOST_SURPRISE * width / share:
        return None
    return point if found else _chebyshev_step(white, point, rows, ascent.point)
