"""statsmodels' classes that ours extend, with their members named for type checkers.

statsmodels has no types, so a subclass of its classes would seem to have every member.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from ..._core import Floats

    class _Base:
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    class _Text(_Base):
        tables: list[Any]
        extra_txt: Any
        as_text: Callable[[], str]

    class StatsmodelsSummary(_Text):
        add_extra_txt: Callable[[list[str]], None]
        add_table_2cols: Callable[..., None]
        add_table_params: Callable[..., None]

    class StatsmodelsSummary2(_Text):
        title: str | None
        settings: list[dict[str, Any]]
        add_array: Callable[..., None]
        add_base: Callable[..., None]
        add_df: Callable[..., None]
        add_dict: Callable[..., None]
        add_text: Callable[[str], None]
        add_title: Callable[..., None]

    class DiscreteMargins(_Base):
        pvalues: Floats
        conf_int: Callable[..., Floats]
        summary: Callable[..., Any]
        summary_frame: Callable[..., pd.DataFrame]

    class MLEInfluence(_Base):
        results: Any
        nobs: int
        k_vars: int
        exog: Floats
        resid: Floats
        hat_matrix_diag: Floats
        hat_matrix_exog_diag: Floats
        dfbetas: Floats
        params_one: Floats
        resid_studentized: Floats
        d_fittedvalues_scaled: Floats
        resid_score: Callable[..., Floats]
        resid_score_factor: Callable[[], Floats]
        summary_frame: Callable[[], pd.DataFrame]
        plot_index: Callable[..., Any]
        plot_influence: Callable[..., Any]

else:
    from statsmodels.discrete.discrete_margins import DiscreteMargins
    from statsmodels.iolib.summary import Summary as StatsmodelsSummary
    from statsmodels.iolib.summary2 import Summary as StatsmodelsSummary2
    from statsmodels.stats.outliers_influence import MLEInfluence

__all__ = ["DiscreteMargins", "MLEInfluence", "StatsmodelsSummary", "StatsmodelsSummary2"]
