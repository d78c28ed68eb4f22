r"""The paper's theory of how noise propagates through the iteration.

It treats one module of ``module_size`` genes among ``n_genes``. Entries of the gene-gene matrix
:math:`C = E^T E` are independent, with mean :math:`\mu` inside the module, 0 elsewhere, and deviation
:math:`\sigma`. ``snr`` is :math:`\mu / \sigma`: for a correlation :math:`r` between module genes over
:math:`N` observations, about :math:`r \sqrt{N}`. The results are :math:`\rho_G`, the mean score of a
module gene in deviations of the scores. ``threshold`` counts deviations of the background genes.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .core.types import Array

__all__ = ["critical_noise", "critical_snr", "fixed_point_snr", "noise_recursion", "threshold_range"]


def noise_recursion(
    *,
    n_genes: int,
    module_size: int,
    snr: float,
    start: float,
    n_steps: int,
    threshold: float | None = None,
    exact: bool = False,
) -> Array:
    r""":math:`\rho_G` from ``start`` over ``n_steps`` iterations, with the start as first element.

    With :math:`v = \rho_G^{-2}`, :math:`v_C = \mathrm{snr}^{-2}`, :math:`m` module genes and :math:`N` genes in
    all that pass, a step is :math:`v' = N v_C v / m^2 + v_C / m`. ``exact`` keeps separate variances for
    genes inside and outside the module, which matters for small modules.
    """
    _check(n_genes, module_size, snr)
    if not start > 0:
        raise ValueError(f"start must be positive; got {start}.")
    rho, outside = np.full(n_steps + 1, float(start)), start**-2.0
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # a lost module has infinite noise
        for step in range(n_steps):
            m, others = _passing(n_genes, module_size, rho[step], threshold)
            inside = rho[step] ** -2
            outside = (others * (outside if exact else inside) / m + inside + 1) / (m * snr**2)
            rho[step + 1] = np.nan_to_num((outside + (inside / m if exact else 0)) ** -0.5)
    return rho


def critical_noise(*, n_genes: int, module_size: int, exact: bool = False) -> float:
    r"""The largest :math:`v_C = \mathrm{snr}^{-2}` at which a module survives without a threshold: :math:`m^2 / N`."""
    _check(n_genes, module_size, 1)
    m = module_size
    return m / ((n_genes - m) / m + m / (m - 1)) if exact else m**2 / n_genes


def critical_snr(*, n_genes: int, module_size: int, exact: bool = False) -> float:
    r"""The smallest ``snr`` at which a module survives without a threshold, as in an SVD: :math:`\sqrt{N} / m`."""
    return critical_noise(n_genes=n_genes, module_size=module_size, exact=exact) ** -0.5


def fixed_point_snr(
    *, n_genes: int, module_size: int, snr: float, threshold: float | None = None, exact: bool = False
) -> float:
    r"""The largest solution of :math:`\rho_G^2 = m\,\mathrm{snr}^2 - N / m`, or 0 if there is none.

    :math:`m` and :math:`N` are the genes that pass the threshold, of the module and in all, and so depend on
    :math:`\rho_G`. ``threshold=None`` means that all pass.
    """
    _check(n_genes, module_size, snr)

    def surplus(rho: Array | float) -> Array:
        m, others = _passing(n_genes, module_size, rho, threshold)
        m = np.maximum(m, 1e-12)
        gain = m * snr**2 - others / m
        return (gain * np.maximum(1 - 1 / m, 0) if exact else gain) - 1 - np.square(rho)

    grid = np.linspace(0, snr * module_size**0.5, 4001)
    if not len(above := np.flatnonzero(surplus(grid) > 0)):
        return 0.0
    return float(brentq(surplus, grid[above[-1]], grid[above[-1] + 1]))


def threshold_range(
    *, n_genes: int, module_size: int, snr: float, min_snr: float = 0.0, as_var_threshold: bool = False
) -> tuple[float, float] | None:
    """The lowest and highest threshold at which `fixed_point_snr` exceeds ``min_snr``, or None if it never does.

    The lowest is minus infinity if no threshold is needed. `tl.isa` counts ``var_threshold`` in
    deviations of all genes, the module's included; ``as_var_threshold`` converts to that scale.
    """
    _check(n_genes, module_size, snr)

    def rho(t: float) -> float:
        return fixed_point_snr(n_genes=n_genes, module_size=module_size, snr=snr, threshold=t)

    def edge(inside: float, outside: float) -> float:
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if rho(middle) > min_snr else (inside, middle)
        share, height = module_size / n_genes, rho(inside)
        spread = (1 + share * (1 - share) * height**2) ** 0.5
        return float((inside - share * height) / spread if as_var_threshold else inside)

    grid = np.append(np.arange(-8, 8, 0.02), np.linspace(8, 16 + snr * module_size**0.5, 100))
    if not len(good := np.flatnonzero([rho(t) > min_snr for t in grid])):
        return None
    return edge(grid[good[0]], grid[good[0] - 1]) if good[0] else -np.inf, edge(grid[good[-1]], grid[good[-1] + 1])


def _passing(n_genes: int, module_size: int, rho: Array | float, threshold: float | None) -> tuple[Array, Array]:
    """The expected numbers of genes above the threshold, inside the module and outside."""
    if threshold is not None and np.isnan(threshold):
        raise ValueError("threshold is NaN. Use None for no threshold.")
    t = -np.inf if threshold is None else threshold
    return module_size * ndtr(rho - t), (n_genes - module_size) * ndtr(-t)


def _check(n_genes: int, module_size: int, snr: float) -> None:
    if not 2 <= module_size <= n_genes:
        raise ValueError(f"module_size must lie between 2 and n_genes ({n_genes}); got {module_size}.")
    if not 0 <= snr < np.inf:
        raise ValueError(f"snr must be a finite number of at least 0; got {snr}.")
