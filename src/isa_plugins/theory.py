r"""Predict how much noise a module can tolerate, by the theory of Bergmann, Ihmels and Barkai (2003).

You do not need these functions to analyse data. They show why thresholding lets the algorithm find modules that are too
small or too weak for a singular value decomposition (SVD), and which thresholds should work.

The model has one module of ``module_size`` genes among ``n_genes``. The entries of the gene-by-gene matrix
:math:`C = E^T E`, where :math:`E` is the expression matrix, are taken to be independent. Their mean is :math:`\mu`
inside the module and 0 elsewhere, and their standard deviation is :math:`\sigma`. The functions share these terms:

``snr``
    The signal-to-noise ratio of the data, :math:`\mu / \sigma`. If the module's genes have a correlation of :math:`r`
    over :math:`n` observations, it is about :math:`r \sqrt{n}`.
:math:`\rho_G`
    The signal-to-noise ratio of the gene scores: the mean score of a module gene, divided by the standard deviation of
    the scores. The higher it is, the better the module stands out. At 0, the module is lost.
``threshold``
    The score that a gene needs to be kept, in standard deviations of the genes outside the module. None keeps all
    genes.
``exact``
    Whether to keep separate variances for the genes inside and outside the module, which matters for small modules.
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
    r"""Predict how the signal-to-noise ratio of the gene scores, :math:`\rho_G`, changes with each iteration.

    Use this to see whether a seed with :math:`\rho_G` equal to ``start`` converges to the module or is lost in noise.
    Write :math:`v = \rho_G^{-2}` and :math:`v_C = \mathrm{snr}^{-2}`. If :math:`N` genes pass the threshold, and
    :math:`m` of them belong to the module, one iteration gives :math:`v' = N v_C v / m^2 + v_C / m`. ``exact=True``
    refines this by keeping separate variances for the genes inside and outside the module, which matters for small
    modules.

    Returns
    -------
    An array of ``n_steps + 1`` values of :math:`\rho_G`, of which the first is ``start``.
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
    r"""Return the highest noise level at which a module can still be found without a threshold.

    The noise level is :math:`v_C = \mathrm{snr}^{-2}`. For a module of :math:`m` genes among :math:`N`, the limit is
    :math:`m^2 / N`. `critical_snr` gives the same limit as a signal-to-noise ratio.
    """
    _check(n_genes, module_size, 1)
    m = module_size
    return m / ((n_genes - m) / m + m / (m - 1)) if exact else m**2 / n_genes


def critical_snr(*, n_genes: int, module_size: int, exact: bool = False) -> float:
    r"""Return the lowest ``snr`` at which a module can still be found without a threshold, as by an SVD.

    For a module of :math:`m` genes among :math:`N`, the limit is :math:`\sqrt{N} / m`. Weaker modules need a threshold:
    see `threshold_range`.
    """
    return critical_noise(n_genes=n_genes, module_size=module_size, exact=exact) ** -0.5


def fixed_point_snr(
    *, n_genes: int, module_size: int, snr: float, threshold: float | None = None, exact: bool = False
) -> float:
    r"""Predict the signal-to-noise ratio of the gene scores, :math:`\rho_G`, once the iteration has converged.

    Use this to compare how clearly a module stands out at different thresholds. The result is the largest solution of
    :math:`\rho_G^2 = m\,\mathrm{snr}^2 - N / m`. Here :math:`N` is the number of genes that pass the threshold, and
    :math:`m` is the number of module genes among them, so both depend on :math:`\rho_G`. With ``threshold=None``, all
    genes pass.

    Returns
    -------
    :math:`\rho_G`, or 0 if there is no solution, which means that the module is lost in noise.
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
    """Predict the range of gene thresholds at which a module can be found.

    Too low a threshold lets in too many unrelated genes, and too high a threshold drops the module's own.

    Parameters
    ----------
    min_snr
        A module counts as found if `fixed_point_snr` exceeds this value.
    as_var_threshold
        Whether to convert the thresholds to the scale of ``var_threshold`` in `tl.isa`. That scale is the standard
        deviation of all genes, including the module's, whereas the theory uses only the genes outside the module.

    Returns
    -------
    The lowest and the highest threshold, or None if no threshold works. The lowest is minus infinity if the module can
    be found without a threshold.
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
