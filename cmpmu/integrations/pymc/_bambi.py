"""The Bambi family."""

from typing import TYPE_CHECKING

from ..._extras import needs_extra
from ._distribution import CMPMu

if TYPE_CHECKING:
    from bambi import Family, Link


def bambi_family(link: "str | Link" = "log") -> "Family":
    """Return a family for `bambi.Model`.

    `nu` has the log link, and can have a formula of its own. If it has none, its prior is
    LogNormal(0, 1.5), which is centred on Poisson and holds 95% of its mass between 0.05 and 19.

    Parameters
    ----------
    link : str or bambi.Link, default "log"
        The link for `mu`.

    Returns
    -------
    bambi.Family
        The family, to pass as `family`.

    Examples
    --------
    >>> import bambi, pandas
    >>> from cmpmu.integrations.pymc import bambi_family
    >>> data = pandas.DataFrame({"y": [2, 3, 3, 5], "x": [0.0, 1, 2, 3]})
    >>> model = bambi.Model(bambi.Formula("y ~ x", "nu ~ x"), data, family=bambi_family())
    """
    with needs_extra("bambi", "bambi_family"):
        import bambi
        from bambi.families.univariate import UnivariateFamily

    likelihood = bambi.Likelihood("CMPMu", params=["mu", "nu"], parent="mu", dist=CMPMu)
    family = UnivariateFamily("cmp_mu", likelihood, {"mu": link, "nu": "log"})
    family.set_default_priors({"nu": bambi.Prior("LogNormal", mu=0, sigma=1.5)})
    return family
