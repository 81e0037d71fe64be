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
    """The class `cmpmu.torch.CMPMu`, for `pyro.sample`.

    Parameters
    ----------
    mu, nu, log_mu, log_nu, validate_args : optional
        As in that class.
    """


class ZeroInflatedCMPMu(plain.ZeroInflatedCMPMu, TorchDistributionMixin):
    """The class `cmpmu.torch.ZeroInflatedCMPMu`, for `pyro.sample`.

    Parameters
    ----------
    mu, nu, probs, log_mu, log_nu, logits, validate_args : optional
        As in that class.
    """


class TruncatedCMPMu(plain.TruncatedCMPMu, TorchDistributionMixin):
    """The class `cmpmu.torch.TruncatedCMPMu`, for `pyro.sample`.

    Parameters
    ----------
    mu, nu, log_mu, log_nu, validate_args : optional
        As in that class.
    """


class HurdleCMPMu(plain.HurdleCMPMu, TorchDistributionMixin):
    """The class `cmpmu.torch.HurdleCMPMu`, for `pyro.sample`.

    Parameters
    ----------
    mu, nu, probs, log_mu, log_nu, logits, validate_args : optional
        As in that class.
    """


class MixtureCMPMu(plain.MixtureCMPMu, TorchDistributionMixin):
    """The class `cmpmu.torch.MixtureCMPMu`, for `pyro.sample`.

    Parameters
    ----------
    components, weights, log_weights, validate_args : optional
        As in that class.
    """
