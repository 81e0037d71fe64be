"""Whether one model is a special case of another, on the same rows."""

import warnings

import numpy as np

from ..._checks import BoundaryWarning
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, PART_NAMES
from .._data.inputs import Inputs
from .._fitting.problem import Problem
from .._fitting.roots import inverse_root
from .._matrices import Matrix, column_lengths, is_dense, side_by_side

_BLENDS = 8


def _spans(matrix: Matrix, others: Matrix) -> bool:
    if not is_dense(others):  # a span that holds random blends of the columns holds them all
        shares = np.random.default_rng(0).normal(size=(others.shape[1], _BLENDS))
        others = others @ (shares / np.maximum(column_lengths(others), 1e-300)[:, None])
    if is_dense(matrix):
        basis = np.linalg.qr(matrix)[0]
        rest = others - basis @ (basis.T @ others)
    else:
        root, rest = inverse_root(matrix.T @ matrix)[0], others
        for _ in range(3):  # each round mends the rounding of the one before
            rest = rest - matrix @ (root @ (root.T @ (matrix.T @ rest)))
    return bool((np.linalg.norm(rest, axis=0) <= 1e-7 * np.linalg.norm(others, axis=0)).all())


def _marks(rows: Problem) -> tuple[Floats, ...]:
    """Return sums that tell columns apart: of the counts, ones and offset, and of each block."""
    weights = rows.row_weights * np.sqrt(rows.y + np.pi)
    shared = np.array([weights.sum(), weights @ rows.y, weights @ rows.log_offset])
    return shared, *(weights @ block.matrix for block in rows.blocks.values())


def _require_shared_columns(large: Problem, small: Problem) -> None:
    """Where rows cannot be laid side by side, the smaller model's columns must be the other's."""
    (shared, *outer), (own, *inner) = large.total(_marks), small.total(_marks)
    if not np.allclose(shared[:2], own[:2], rtol=1e-11, atol=0):
        raise ValueError("the models were fitted to different rows, counts or weights")
    held, needed = (
        dict(zip(p.blocks, m, strict=True)) for p, m in ((large, outer), (small, inner))
    )
    if small.fixed_nu is not None and small.fixed_nu != large.fixed_nu:
        needed[DISPERSION] = shared[: int(small.fixed_nu != 1)]

    def is_held(kind: int) -> bool:
        matches = (np.isclose(held[kind], mark, rtol=1e-9, atol=0).any() for mark in needed[kind])
        return kind in held and all(matches)

    if not (np.isclose(shared[2], own[2], rtol=1e-9, atol=0) and all(map(is_held, needed))):
        raise ValueError(
            "for Dask data, the smaller model must have this one's offset and exposure, and only "
            "columns that this one has: use lr_test, or compare their aic"
        )


def require_nested(large: Problem, small: Problem) -> None:
    pair = small.family.zeros, large.family.zeros
    if pair == (None, "inflated"):
        warnings.warn(
            "no inflation is a boundary of the larger model: the p-value is only a guide",
            BoundaryWarning,
            stacklevel=3,
        )
    elif pair[0] != pair[1] or (type(small.link), vars(small.link)) != (
        type(large.link),
        vars(large.link),
    ):
        raise ValueError(
            "the models differ in their kind or link, so they are not nested: compare their aic"
        )
    if not (large.is_in_memory and small.is_in_memory):
        _require_shared_columns(large, small)
        return
    shift = small.log_offset - large.log_offset
    inner = {kind: block.matrix for kind, block in small.blocks.items()}
    inner[MEAN] = side_by_side([inner[MEAN], shift[:, None] * (abs(shift).max() > 1e-12)])
    if small.fixed_nu is not None and small.fixed_nu != large.fixed_nu:
        inner[DISPERSION] = np.full((len(small.y), 1), float(small.fixed_nu != 1))
    for kind, matrix in inner.items():
        if kind not in large.blocks or not _spans(large.blocks[kind].matrix, matrix):
            raise ValueError(
                f"the smaller model's {PART_NAMES[kind]} is not nested in this one's: compare "
                "their aic"
            )


def require_same_rows(large: Inputs, small: Inputs) -> None:
    have_labels = large.index is not None and small.index is not None
    is_comparable = have_labels and len(large.is_kept) == len(small.is_kept)
    weights = [i.vectors.get("freq_weights", np.ones_like(i.y)) for i in (large, small)]
    have_same_counts = np.array_equal(large.y, small.y) and np.array_equal(weights[0], weights[1])
    if not have_same_counts or (is_comparable and not large.labels.equals(small.labels)):
        raise ValueError(
            f"the models were fitted to different rows ({len(large.y)} and {len(small.y)}), "
            "counts or weights: drop the incomplete rows first, and fit both to the same data"
        )
