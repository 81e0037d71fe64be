"""The zero-inflated and hurdle forms, as mixtures, which is how PyMC builds its own."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike
from pytensor.tensor import TensorVariable as Tensor

from ._distribution import CMPMu


class _WithZeros:
    _is_truncated: bool

    @classmethod
    def _parts(cls, psi: TensorLike, mu: TensorLike, nu: TensorLike) -> tuple[Tensor, list[Tensor]]:
        share, counts = pt.as_tensor_variable(psi), CMPMu.dist(mu, nu)
        if cls._is_truncated:
            counts = pm.Truncated.dist(counts, lower=1)
        return pt.stack([1 - share, share], axis=-1), [pm.DiracDelta.dist(0), counts]

    def __new__(
        cls, name: str, psi: TensorLike, mu: TensorLike, nu: TensorLike, **kwargs: Any
    ) -> Any:
        return pm.Mixture(name, *cls._parts(psi, mu, nu), **kwargs)

    @classmethod
    def dist(cls, psi: TensorLike, mu: TensorLike, nu: TensorLike, **kwargs: Any) -> Tensor:
        """Return the distribution outside a model, as for PyMC's own."""
        return pm.Mixture.dist(*cls._parts(psi, mu, nu), **kwargs)


class ZeroInflatedCMPMu(_WithZeros):
    """A `CMPMu` count with probability `psi`, and otherwise an extra zero.

    As in `pm.ZeroInflatedPoisson`, `psi` is the counting part's share. `zi_cmp_mu` has `pi`, which
    is 1 - `psi`.

    Examples
    --------
    >>> import pymc as pm
    >>> from cmpmu.integrations.pymc import ZeroInflatedCMPMu
    >>> counts = ZeroInflatedCMPMu.dist(psi=0.75, mu=3, nu=2.1)
    >>> print(pm.math.exp(pm.logp(counts, 0)).eval().round(4))
    0.2558
    """

    _is_truncated = False


class HurdleCMPMu(_WithZeros):
    """A positive `CMPMu` count with probability `psi`, and otherwise zero.

    As in `pm.HurdlePoisson`, `mu` is the mean before truncation.

    Examples
    --------
    >>> import pymc as pm
    >>> from cmpmu.integrations.pymc import HurdleCMPMu
    >>> counts = HurdleCMPMu.dist(psi=0.75, mu=3, nu=2.1)
    >>> print(pm.math.exp(pm.logp(counts, 0)).eval().round(4))
    0.25
    """

    _is_truncated = True
