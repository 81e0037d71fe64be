"""Labels for the results' arrays, where the inputs had labels."""

from typing import Any, ClassVar

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

_BY_ROW = "resid_response", "resid_pearson", "resid_deviance", "leverage", "cooks_distance", "mu"


class ResultsWrapper(LikelihoodResultsWrapper):
    _wrap_attrs: ClassVar[dict[str, str]] = {
        **LikelihoodResultsWrapper._wrap_attrs,
        **dict.fromkeys(_BY_ROW, "rows"),
    }
    # statsmodels would give a choice of parameters the labels of all.
    _wrap_methods: ClassVar[dict[str, str]] = {
        name: how
        for name, how in LikelihoodResultsWrapper._wrap_methods.items()
        if name != "conf_int"
    }

    def conf_int(self, alpha: float = 0.05, cols: Any = None, *, method: str = "wald") -> Any:
        """Return the limits of each parameter, or of those at the positions `cols`.

        `method` is "wald" or "profile". A profile follows a skewed likelihood, and may end at
        infinity. Whatever `cov_type` is, it assumes that the distribution is right.
        """
        limits = self._results.conf_int(alpha, cols, method=method)
        if not isinstance(self.params, pd.Series):
            return limits
        names = self.params.index
        return pd.DataFrame(limits, names if cols is None else names[cols])
