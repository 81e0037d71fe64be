"""Which effects a rule integrates, and with how many nodes."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._predictors import Grouping
from .design import EffectsDesign
from .filter import Filter
from .marginal import Marginal, clipped_weights
from .modes import Mode
from .pattern import is_nested
from .quadrature import MOST_EFFECTS, Quadrature
from .rules import Curvatures, Rule
from .walls import WalledCells, walled_cells

NEAR_TWO_MODES = 0.5  # a `determinant_loss`
_MOST_NESTED = 5
_LADDER = 4, 6, 9, 15, 25, 41, 65, 100, 200, 400  # fewer than 4 are no better than Laplace
_LEAST_TO_FIT = {1: 15, 2: 9}  # by the dimensions
_MAX_POINTS = 20_000  # for each row
_MAX_WORK, _MAX_FILTER_WORK = 2 * 10**8, 3 * 10**7  # points of all the rows, in one evaluation
_MOST_BESIDE_HELD, _LITTLE_WORK = 65, 50_000
_LEAST_BESIDE_WALLS = 41  # two coarser grids can both miss a wall, and so agree
_GRADED_COST = 20  # beside walls, an axis has over three times the points, and each is dearer
_SHARP = 8.0  # above this nu, the likelihood of small counts ripples between them
_WIDE = 0.15, 0.35  # variances of a log mean given the counts, at which the check takes more nodes


def splits(groupings: Sequence[Grouping]) -> bool:
    """Whether the integral over all the effects is made of small ones."""
    if any(grouping.timeline for grouping in groupings):
        return len(groupings) == 1
    ordered = sorted(groupings, key=lambda grouping: -grouping.size)
    effects = sum(len(grouping.columns.names) for grouping in groupings)
    is_small = effects <= MOST_EFFECTS or effects == len(groupings) <= _MOST_NESTED
    return is_small and all(is_nested(*pair) for pair in pairwise(ordered))


def most_nodes(groupings: Sequence[Grouping]) -> int:
    """Return the most that a user may ask for, where the integral splits."""
    if groupings[0].timeline:
        return _LADDER[-2]
    effects = sum(len(grouping.columns.names) for grouping in groupings)
    return min(int(_MAX_POINTS ** (1 / effects)), _LADDER[-1])


def _rule_for_one_grouping(design: EffectsDesign, mode: Mode, walled: WalledCells | None) -> Rule:
    """Take the grouping for which Laplace's error is largest.

    That error grows with each row's curvature, times the square of its log mean's variance. But it
    is far larger in a level that has only walls.
    """
    weights = clipped_weights(mode.series.terms)[0]
    serials = {serial.grouping: serial for serial in design.serials}
    rules: list[Rule] = [
        Filter(design, serials[j]) if j in serials else Quadrature(design, [j])
        for j in range(len(design.groupings))
    ]
    errors = np.array([weights @ rule.row_variances(mode, weights) ** 2 for rule in rules])
    worst = int(errors.argmax())
    if walled is not None:
        row_weights = mode.setting.rows.problem.row_weights
        filled = [walled.filled(grouping.codes, row_weights).size for grouping in design.groupings]
        worst = int(np.argmax(filled)) if any(filled) else worst
    if errors[worst]:
        rules[worst].share = errors[worst] / errors.sum()
    return rules[worst]


def rule_for(design: EffectsDesign, mode: Mode) -> Rule:
    """Return one for all the effects if their integral splits, and else for one grouping's."""
    groupings = design.groupings
    walled = walled_cells(design, mode)
    if not splits(groupings):
        rule = _rule_for_one_grouping(design, mode, walled)
    elif design.serials:
        rule = Filter(design, design.serials[0])
    else:
        rule = Quadrature(design, sorted(range(len(groupings)), key=lambda j: -groupings[j].size))
    rule.has_walls = walled is not None
    if walled is not None and isinstance(rule, Filter):
        # Its even grid must span all that lies between the walls.
        values = walled.steady_curvatures(mode.setting.rows.problem.row_weights)
        rule.steady_curvatures = Curvatures(walled.rows, values)
    return rule


def least_to_fit(rule: Rule) -> int:
    return _LEAST_TO_FIT.get(rule.dimensions, _LADDER[1])


def ladder_for(rule: Rule, rows: int) -> list[int]:
    """Return rising numbers of nodes, as far as the work allows; but at least two."""
    if isinstance(rule, Filter):
        steps, most = [13, *_LADDER[4:-1]], _MAX_FILTER_WORK / rows
    else:
        steps = [5, 7, 11, *_LADDER[3:]] if rule.dimensions == 1 else list(_LADDER)
        most = min(_MAX_POINTS, _MAX_WORK / rows)
    if rule.has_walls and isinstance(rule, Filter):
        steps = [nodes for nodes in _LADDER if nodes >= _LEAST_BESIDE_WALLS]
        most = math.sqrt(most)  # each point then meets most others
    elif rule.has_walls:
        most /= _GRADED_COST
    if rule.is_held.any():  # each evaluation then takes several integrals
        steps = [nodes for nodes in steps if nodes <= max(_MOST_BESIDE_HELD, _LITTLE_WORK / rows)]
    return steps[:2] + [nodes for nodes in steps[2:] if nodes**rule.dimensions <= most]


def is_rippled(mode: Mode) -> np.ndarray:
    nu, mu = np.broadcast_arrays(mode.setting.rows.nu, np.exp(mode.eta))
    return (nu > _SHARP) & (mu < 1.5 * nu)


def is_rough(mode: Mode) -> bool:
    return bool(is_rippled(mode).mean() > 0.1)


def checking_ladder(rule: Rule, point: Marginal) -> list[int]:
    """Leave out the few nodes that could miss a wide effect's skew, ripples, or a second mode."""
    ladder = ladder_for(rule, len(point.mode.eta))
    skipped = int(np.searchsorted(_WIDE, point.variance))
    if is_rough(point.mode) or point.determinant_loss > NEAR_TWO_MODES:
        skipped = len(_WIDE)
    if rule.dimensions > 2 or isinstance(rule, Filter):
        skipped //= 2
    return ladder[min(skipped, len(ladder) - 1) :]
