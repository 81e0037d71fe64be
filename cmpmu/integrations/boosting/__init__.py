"""Boosted trees for the mean and the dispersion, on LightGBM or XGBoost."""

from ..._extras import needs_extra

with needs_extra("lightgbm", "CMPMuBoostingRegressor"):
    from ._estimator import CMPMuBoostingRegressor

__all__ = ["CMPMuBoostingRegressor"]
