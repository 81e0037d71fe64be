"""The distributions of `cmpmu.torch` as Pyro distributions. This module needs Pyro.

Examples
--------
>>> import pyro
>>> from cmpmu.torch.pyro import CMPMu
>>> with pyro.plate("rows", 4):
...     print(pyro.sample("y", CMPMu(2.0, float("inf"))))
tensor([2., 2., 2., 2.])
"""

from pyro.distributions.torch_distribution import TorchDistributionMixin

from .. import torch as plain

__all__ = ["CMPMu", "HurdleCMPMu", "MixtureCMPMu", "TruncatedCMPMu", "ZeroInflatedCMPMu"]


class CMPMu(plain.CMPMu, TorchDistributionMixin):
    """`cmpmu.torch.CMPMu`, for `pyro.sample`."""


class ZeroInflatedCMPMu(plain.ZeroInflatedCMPMu, TorchDistributionMixin):
    """`cmpmu.torch.ZeroInflatedCMPMu`, for `pyro.sample`."""


class TruncatedCMPMu(plain.TruncatedCMPMu, TorchDistributionMixin):
    """`cmpmu.torch.TruncatedCMPMu`, for `pyro.sample`."""


class HurdleCMPMu(plain.HurdleCMPMu, TorchDistributionMixin):
    """`cmpmu.torch.HurdleCMPMu`, for `pyro.sample`."""


class MixtureCMPMu(plain.MixtureCMPMu, TorchDistributionMixin):
    """`cmpmu.torch.MixtureCMPMu`, for `pyro.sample`."""
