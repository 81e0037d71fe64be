"""Results that also check the fit: residuals, the PIT, and their plots."""

from functools import cached_property
from typing import Any

from .._core import Floats
from ._analysis import diagnostics, plots
from ._base_results import BaseResults


class CheckedResults(BaseResults):
    """Each plot draws on `ax`, or on a new figure, and returns the figure."""

    @cached_property
    def fittedvalues(self) -> Floats:
        """The mean of each fitted row's count."""
        return self._with_rows.problem.mean(self.params)[0]

    @property
    def resid_response(self) -> Floats:
        """The count less its mean."""
        return self._with_rows.problem.y - self.fittedvalues

    resid = resid_response

    @property
    def resid_pearson(self) -> Floats:
        """The count less its mean, over its standard deviation."""
        return diagnostics.pearson_residuals(self._with_rows.problem, self.params)

    @cached_property
    def resid_deviance(self) -> Floats:
        """The signed root of twice the log-likelihood lost to a perfect mean at the same nu."""
        return diagnostics.deviance_residuals(self._with_rows.problem, self.params)

    def pit(self, random_state: Any = None) -> Any:
        """Return the randomized PIT of each count: uniform on (0, 1) if the model is right."""
        return self._fitted.by_row(diagnostics.pit(self._with_rows, random_state))

    def resid_quantile(self, random_state: Any = None) -> Any:
        """Return randomized quantile residuals: standard normal if the model is right."""
        return self._fitted.by_row(diagnostics.quantile_residuals(self._with_rows, random_state))

    def pit_histogram(self, bins: int = 10) -> Floats:
        """Return the non-randomized PIT's density in equal bins: near 1 if the model is right.

        Each count spreads evenly between P(Y < y) and P(Y <= y).
        """
        return diagnostics.pit_histogram(self._with_rows, bins)

    def plot_pit_histogram(self, bins: int = 10, ax: Any = None) -> Any:
        """Plot the non-randomized PIT. A U means that the model is too narrow; a hump, too wide."""
        return plots.pit_histogram(self._with_rows, bins, ax)

    def plot_pit_quantiles(self, random_state: Any = None, ax: Any = None) -> Any:
        """Plot the randomized PIT against uniform quantiles, with a pointwise 95% band."""
        return plots.pit_quantiles(self._with_rows, random_state, ax)

    def plot_rootogram(self, ax: Any = None) -> Any:
        """Hang the observed frequencies from the expected ones. A good fit's bars end near 0."""
        return plots.rootogram(self._with_rows, ax)

    def plot_residuals(self, random_state: Any = None, ax: Any = None) -> Any:
        """Plot randomized quantile residuals against the fitted means."""
        return plots.residuals(self._with_rows, random_state, ax)

    def plot_diagnostics(self, random_state: Any = None) -> Any:
        """Draw all four plots in one figure."""
        return plots.overview(self._with_rows, random_state)
