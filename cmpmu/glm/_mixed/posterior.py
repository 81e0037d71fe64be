"""The effects given the counts, at a fit's estimates: exact draws, and a normal approximation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._checks import RefusalError
from ..._core import Floats
from .._fitting.problem import Problem
from .._linalg.matrices import Matrix, as_sparse
from .._predictors import DISPERSION
from .cholesky import Cholesky
from .components import Component, mode_errors, serial_estimate
from .design import EffectsDesign
from .marginal import clipped_weights
from .modes import Mode, Parameters, RowLikelihood, find_mode_from_afar, saturated_nu
from .propagation import Matched, match_moments
from .rules import level_sums
from .walls import walled_cells

_SWEEPS = 30
_STRIDE = 1.5  # of a proposal, in conditional standard deviations
_NUDGE = 1e-3  # of a standard error
_FEW = 16  # functions, for which a solve each is cheaper than the inverse


def spherical(design: EffectsDesign, components: Sequence[Component]) -> tuple[Floats, Floats]:
    """Return theta and the spherical effects that give these estimates."""
    factor, effects = np.zeros(2 * design.z.shape[1:]), np.zeros(design.size)
    for grouping, place, component in zip(design.groupings, design.places, components, strict=True):
        from_raw, own = np.linalg.inv(place.to_raw), factor[place.columns, place.columns]
        covariance = from_raw @ component.covariance @ from_raw.T
        for at in grouping.correlated:
            values, vectors = np.linalg.eigh(covariance[at, at])
            triangle = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T).R.T
            own[at, at] = triangle * np.where(np.diag(triangle) < 0, -1, 1)
        effects[place.effects] = (
            component.modes @ (np.linalg.pinv(own, 1e-6) @ from_raw).T
        ).ravel()
    angles = [component.serial.angle for component in components if component.serial]
    return np.r_[factor[design.entries], angles], effects


def _nudged(component: Component, column: int, step: float) -> Component:
    assert component.moves is not None
    serial = component.serial
    return component._replace(
        covariance=component.covariance + step * component.moves[..., column],
        serial=serial and serial._replace(angle=serial.angle + step * serial.angle_moves[column]),
    )


class Posterior:
    """Effects are on the user's columns: grouping by grouping, and level by level."""

    def __init__(self, problem: Problem, params: Floats, components: Sequence[Component]) -> None:
        self._problem, self._params, self._components = problem.weighted_rows(), params, components
        self._design = EffectsDesign.of(self._problem, reml=False)
        self._design.lower_floors(
            spherical(self._design, components)[0], self._problem.weighted_counts
        )
        self._parameters = Parameters(self._problem, self._design, reml=False)
        self._rows = RowLikelihood(self._problem, params)
        if problem.has_constant_nu:  # kinks would say nothing of the distribution's width
            at, self._params = problem.slices[DISPERSION], params.copy()
            self._params[at] = np.minimum(params[at], saturated_nu(self._problem.rough_counts))
        self._is_saturated = not np.array_equal(self._params, params)
        self._matched: Matched | None = None
        mode = self._mode_at(self._params, components)
        self._walled = walled_cells(self._design, mode)
        if self._walled is not None:
            self._matched = match_moments(self._design, mode, self._walled)
        self._mode = mode = mode if self._matched is None else self._matched.mode
        self._weights = clipped_weights(mode.series.terms)[0]
        factor = Cholesky.of(self._design, mode.setting.columns, self._weights, mode.setting.prior)
        assert factor is not None
        self._factor = factor

    @np.errstate(all="ignore")
    def _mode_at(self, params: Floats, components: Sequence[Component]) -> Mode:
        theta, effects = spherical(self._design, components)
        setting = self._parameters.setting(self._parameters.pack(params, theta))
        if self._matched is not None:
            setting = self._matched.sites.in_place(setting)
        if (mode := find_mode_from_afar(self._design, setting, effects)) is None:
            raise RefusalError("the effects have no mode at these estimates: simplify the model")
        return mode

    def _to_raw(self, mode: Mode) -> Matrix:
        design, factor = self._design, self._design.relative_factor(mode.setting.theta)
        places = sparse.eye_array(design.size, format="csr")
        parts = []
        for grouping, (effects, at, to_raw) in zip(design.groupings, design.places, strict=True):
            blocks = sparse.kron(sparse.eye_array(grouping.size), to_raw @ factor[at, at], "csr")
            parts.append(blocks @ places[effects])
        return sparse.vstack(parts, format="csr")

    def _raw(self, mode: Mode, effects: Floats) -> list[Floats]:
        factor = self._design.relative_factor(mode.setting.theta)
        return [
            effects[own].reshape(-1, len(to_raw)) @ (to_raw @ factor[at, at]).T
            for own, at, to_raw in self._design.places
        ]

    @property
    def has_unmatched_walls(self) -> bool:
        return self._walled is not None and self._matched is None

    def matched_components(self) -> list[Component]:
        """Return the components, with the means and the sds of any effects that walls cut off."""
        components = list(self._components)
        if self._matched is None:
            return components
        design, mode = self._design, self._mode
        relative = design.relative_factor(mode.setting.theta)
        for j, modes in enumerate(self._raw(mode, mode.effects)):
            effects, at, to_raw = design.places[j]
            blocks = self._factor.inverse_blocks(self._inverse[0], effects, len(to_raw))
            errors = mode_errors(to_raw @ relative[at, at], blocks)
            components[j] = components[j]._replace(modes=modes, mode_errors=errors)
        for serial in design.serials:
            component = components[serial.grouping]
            assert component.serial is not None
            angle, angle_moves, *_ = component.serial
            estimate = serial_estimate(design, serial, mode, angle, angle_moves)
            components[serial.grouping] = component._replace(serial=estimate)
        return components

    def third_cumulants(self, gradients: Matrix) -> Floats:
        """Return those that walls give some linear functions of the effects.

        A cell's skew reaches an effect by their regression. Each effect is then taken as skewed
        on its own, which is exact for a function of one. Slopes are taken as symmetric.
        """
        rows = as_sparse(gradients)
        if self._matched is None or self._walled is None:
            return np.zeros(rows.shape[0])
        design, columns = self._design, self._mode.setting.columns
        relative = design.relative_factor(self._mode.setting.theta)
        examples = self._walled.examples
        products = self._inverse[1][examples]
        deviations = np.sqrt((products * columns[examples]).sum(axis=1))
        cumulants: list[Floats] = []
        for grouping, (_, at, to_raw) in zip(design.groupings, design.places, strict=True):
            if len(to_raw) > 1:
                cumulants.append(np.zeros(grouping.size * len(to_raw)))
                continue
            covariances = products[:, at.start] * (to_raw @ relative[at, at]).item()
            parts = self._matched.skewness * (covariances / deviations) ** 3
            cumulants.append(level_sums(grouping.codes[examples], parts, grouping.size))
        return rows.power(3) @ np.concatenate(cumulants)

    def _reach(self, direction: Floats, column: int | None) -> float:
        """Return how far a standard error moves anything: very far, if the data hardly fix it."""
        problem = self._problem
        sizes = [problem.predictors[k].matrix @ direction[at] for k, at in problem.slices.items()]
        for own in self._components if column is not None else ():
            assert own.moves is not None
            sizes.append(own.moves[..., column] / max(own.covariance.max(), 1e-300))
            sizes.append(own.serial.angle_moves[column] if own.serial else 0.0)
        return max(float(np.max(np.abs(own))) for own in sizes)

    def moves(self, root: Floats, has_variances: bool = True) -> Floats:
        """Return the modes' derivatives along each column of a root of the estimates' errors.

        With `has_variances`, the components' `moves` belong to the same columns.
        """
        problem, design = self._problem, self._design
        here = np.concatenate(self._raw(self._mode, self._mode.effects), axis=None)
        found = np.empty((design.size, root.shape[1]))
        if self._is_saturated:
            root = root.copy()
            root[problem.slices[DISPERSION]] = 0
        for column, direction in enumerate(root.T):
            step = _NUDGE / max(1.0, self._reach(direction, column if has_variances else None))
            params = self._params + step * direction
            if problem.has_constant_nu:
                params[problem.slices[DISPERSION]] = params[problem.slices[DISPERSION]].clip(0)
            mode = self._mode_at(
                params, [_nudged(c, column, step) if has_variances else c for c in self._components]
            )
            found[:, column] = (
                np.concatenate(self._raw(mode, mode.effects), axis=None) - here
            ) / step
        return found

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        return self._factor.inverse(self._mode.setting.columns)

    def _entries(self, first: np.ndarray, second: np.ndarray) -> Floats:
        """Return H's inverse. Levels that never met are off its pattern, and take solves."""
        places = self._design.pattern.places(first, second)
        entries, absent = self._inverse[0][places], np.flatnonzero(places < 0)
        earlier, later = np.minimum(first, second)[absent], np.maximum(first, second)[absent]
        order = np.argsort(later)
        effects, starts = np.unique(later[order], return_index=True)
        for effect, own in zip(effects, np.split(order, starts[1:]), strict=False):
            unit = 1.0 * (np.arange(self._design.size) == effect)
            entries[absent[own]] = self._factor.solve(unit)[earlier[own]]
        return entries

    def covariance(self, gradients: Matrix) -> Floats:
        """Return that of some linear functions of the effects."""
        rows = as_sparse(gradients) @ self._to_raw(self._mode)
        solved = (self._factor.solve(rows[[j]].toarray()[0]) for j in range(rows.shape[0]))
        return np.array([rows @ own for own in solved])

    def variances(self, gradients: Matrix) -> Floats:
        """Return the diagonal of `covariance`, in a time that is linear in the functions."""
        rows = as_sparse(gradients) @ self._to_raw(self._mode)
        counts = np.diff(rows.indptr)
        if len(counts) <= _FEW or counts.max() > 2 * self._design.z.shape[1]:
            return np.diag(self.covariance(gradients)).clip(0)
        owners, found = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
        for lag in range(counts.max()):
            first = np.flatnonzero(owners[: len(owners) - lag] == owners[lag:])
            entries = self._entries(*rows.indices[[first, first + lag]].astype(np.int64))
            terms = rows.data[first] * rows.data[first + lag] * entries
            found += np.bincount(owners[first], terms, len(found)) * (2 if lag else 1)
        return found.clip(0)

    def _blocks(self) -> list[tuple[int, np.ndarray]]:
        """Return sets of effects that are independent given the others, each with its column."""
        blocks, design = [], self._design
        for grouping, (effects, at, to_raw) in zip(design.groupings, design.places, strict=True):
            members = np.arange(design.size)[effects].reshape(-1, len(to_raw))
            for column, own in enumerate(members.T, at.start):
                halves = (own[::2], own[1::2]) if grouping.timeline else (own,)
                blocks += [(column, half) for half in halves]
        return blocks

    @np.errstate(all="ignore")  # a proposal may leave the range
    def draw(self, rng: np.random.Generator) -> list[Floats]:
        """Start from the normal approximation, and give it the true skew by Metropolis's steps."""
        design, setting, weights = self._design, self._mode.setting, self._weights
        columns, prior = setting.columns, setting.prior
        # A count's third derivative is near minus its curvature, which puts means below modes.
        skews = -weights * np.minimum((self._inverse[1] * columns).sum(axis=1), 2) / 2
        pushes = skews + np.sqrt(weights) * rng.standard_normal(len(weights))
        noise = design.transposed(columns, pushes, prior.noise(rng))
        effects, diagonal = self._mode.effects + self._factor.solve(noise), prior.diagonal
        strides = _STRIDE / np.sqrt(diagonal + design.transposed(columns**2, weights))
        eta = setting.base + design.times(columns, effects)
        values = np.fmax(self._rows.at(eta).value, -1e100)
        for column, members in _SWEEPS * self._blocks():
            index, steps = design.index[:, column], np.zeros(design.size)
            steps[members] = strides[members] * rng.standard_t(
                2, len(members)
            )  # to reach far modes
            proposed = eta + columns[:, column] * steps[index]
            trial = np.fmax(self._rows.at(proposed).value, -1e100)
            gains = level_sums(index, trial - values, design.size)
            gains -= steps * (prior.times(effects) + diagonal * steps / 2)
            is_taken = gains > -rng.standard_exponential(design.size)
            effects = effects + steps * is_taken
            eta, values = np.where(is_taken[index], [proposed, trial], [eta, values])
        return self._raw(self._mode, effects)
