"""The compiled coherence test against its formulas in plain NumPy, in float64 and with none of its shortcuts."""

from dataclasses import dataclass, replace
from math import comb, log

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import poisson

from isa_plugins.core.compute.vectors import Vectors
from isa_plugins.core.matrix.data import Data
from isa_plugins.core.matrix.scaling import Scaling, checked
from isa_plugins.core.operators.projections import View
from isa_plugins.core.significance import coherence, kernels
from isa_plugins.core.significance.adjustment import BatchLayout
from isa_plugins.core.significance.evidence import skew_corrected

N_OBS = 400
N_VARS = 60
ERROR_SHARE = 0.1


@dataclass
class Case:
    X: np.ndarray
    batches: np.ndarray
    #: Columns with one slope, the first of them constant and the second depth. Depth also has one in each batch.
    covariates: np.ndarray
    obs_weight: np.ndarray
    noise: np.ndarray
    expected: np.ndarray
    #: Each is a pair of genes and weights.
    vectors: list


def simulate(n_batches, with_rise):
    """Counts that follow depth, with a broad program in genes 0-11 and a rare one in genes 12-19."""
    rng = np.random.default_rng(0)
    depth = rng.normal(0, 0.4, N_OBS)
    broad = rng.random(N_OBS) < 0.3
    rates = np.outer(np.exp(depth), rng.uniform(0.2, 1, N_VARS))
    rates[broad, :12] *= 4
    rates[:6, 12:20] += 6
    X = np.log1p(rng.poisson(rates))
    X[:, 11] = X[:, 11].max() - X[:, 11]
    batches = rng.choice(n_batches, N_OBS)
    members = [range(12), range(12, 20), range(20, 60), [*range(6), *range(30, 60)], range(3, 9), [7], []]
    vectors = [(np.array(genes, int), np.linspace(1, 0.5, len(genes))) for genes in members]
    vectors[0][1][11] *= -1
    # Five columns fill one pass of the kernel's projection, and part of a second.
    covariates = np.linalg.qr(np.column_stack([np.ones(N_OBS), depth, rng.normal(size=(N_OBS, 3))]))[0]
    expected = (broad + rng.normal(0, 0.3, N_OBS)) if with_rise else np.zeros(N_OBS)
    return Case(X, batches, covariates, np.exp(-depth / 2), rng.uniform(0.5, 2, N_OBS), expected, vectors)


@pytest.fixture(params=[(1, False), (1, True), (3, False), (3, True)], ids=["plain", "rise", "batches", "batches-rise"])
def case(request):
    return simulate(*request.param)


def batch_masks(case):
    return [case.batches == code for code in np.unique(case.batches)]


def plain_residuals(case):
    design = [case.covariates]
    for mask in batch_masks(case):
        design.append(mask[:, None] * case.covariates[:, :2])
    design = np.hstack(design)
    residuals = case.X - design @ np.linalg.lstsq(design, case.X, rcond=1e-8)[0]
    return residuals * case.obs_weight[:, None]


def plain_evidence(case, x, total, null_slope, is_tested):
    """Bennett's exponent for the product of ``x`` and ``total`` where ``is_tested``, or in all if that is None."""
    for_rise = np.ones(N_OBS, bool) if is_tested is None else ~is_tested
    total = total if is_tested is None else total * is_tested
    base, rise = {2: 0, 3: 0}, {2: 0, 3: 0}
    for mask in batch_masks(case):
        freedom = 1 if mask.all() else 1 - 2 / mask.sum()
        noise = case.noise[mask]
        level = np.maximum(case.expected[mask], 0)
        level = level - np.average(level, weights=noise)
        for power in (2, 3):
            a = np.sum(x[mask] ** power) / noise.sum()
            base[power] += a * np.sum(total[mask] ** power * noise) / freedom
            if level.any():
                information = level**2 * noise
                unexplained = (x[mask] ** power - a * noise) * level
                b = unexplained[for_rise[mask]].sum() / max(information[for_rise[mask]].sum(), 0.2 * information.sum())
                more = b * np.sum(total[mask] ** power * noise * level) / freedom
                rise[power] += max(more, 0) if power == 2 else more
    product = total @ (x - null_slope * total)
    if product <= 0:
        return 0
    variance = base[2] + rise[2]
    term_size = max(base[3] / base[2], (base[3] + rise[3]) / variance)
    u = term_size * product / variance
    if u <= 1e-3:
        return product**2 / variance / 2
    return variance / term_size**2 * ((1 + u) * np.log1p(u) - u)


def plain_score(case, genes, weights, enough=np.inf):
    """The z-score and the chance level of one vector."""
    residuals = plain_residuals(case)
    on_depth = case.covariates[:, 1] @ case.X
    depth_covariance = ERROR_SHARE * np.mean(case.obs_weight**2) * np.outer(on_depth, on_depth)
    overall = tail = 0
    candidates = []
    for k in range(1, len(genes)):
        total = residuals[:, genes[:k]] @ weights[:k]
        x = residuals[:, genes[k]] * weights[k]
        null_slope = max(weights[:k] @ depth_covariance[genes[:k], genes[k]] * weights[k], 0) / (total @ total)
        overall += plain_evidence(case, x, total, null_slope, None)
        tail += plain_evidence(case, x, total, null_slope, total > 3 * np.sqrt(np.mean(total**2)))
        evidence = max(overall, tail)
        penalty = log(comb(N_VARS, k + 1)) + k
        candidates.append((evidence, penalty))
        if evidence - penalty > enough or (k >= 16 and evidence < penalty / 3):
            break
    best = max(candidates, key=lambda pair: pair[0] - pair[1], default=(0, log(N_VARS)))
    return np.sqrt(2 * np.array(best))


def plain_scores(case, enough=np.inf):
    return np.column_stack([plain_score(case, genes, weights, enough) for genes, weights in case.vectors])


def compiled_models(case):
    layout = BatchLayout(case.batches)
    covariates = case.covariates.astype("f4")
    regression = layout.regression(covariates, [covariates[:, [1]]])
    return layout, regression, layout.variance_model(case.noise, case.expected)


def compiled_scores(case, form=np.ascontiguousarray, enough=np.inf):
    layout, regression, model = compiled_models(case)
    order = layout.order if case.batches.any() else None
    view = View(Data(form(case.X.astype("f4"))), checked(Scaling(), case.X.shape))
    genes = coherence._genes(view, order, case.obs_weight.astype("f4"), case.covariates[:, 1:2], ERROR_SHARE)
    indices, weights = zip(*case.vectors, strict=True)
    indptr = np.cumsum([0, *map(len, indices)])
    var = Vectors(indptr, np.concatenate(indices).astype("i4"), np.concatenate(weights).astype("f4"))
    return coherence._score(var, genes, regression, model, enough)


@pytest.mark.parametrize("form", [np.ascontiguousarray, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("enough", [np.inf, 5.0])
def test_the_kernel_gives_what_the_formulas_give(case, form, enough):
    np.testing.assert_allclose(compiled_scores(case, form, enough), plain_scores(case, enough), rtol=1e-4, atol=1e-4)


def test_programs_are_significant_and_noise_is_not(case):
    broad, rare, noise = coherence.p_bound(*compiled_scores(case))[:3]
    assert max(broad, rare) < 1e-3
    assert noise == 1


@pytest.mark.parametrize("n_slots", [1, 7])
def test_a_small_buffer_of_residuals_changes_nothing(case, n_slots, monkeypatch):
    with_room = compiled_scores(case)
    monkeypatch.setattr(coherence, "_CACHED_ENTRIES", n_slots * N_OBS)
    np.testing.assert_array_equal(compiled_scores(case), with_room)


def test_one_row_is_scored_along_another_and_added_to_it(case):
    layout, regression, model = compiled_models(case)
    x, y = plain_residuals(case)[:, :2].T
    total = y[layout.order].astype("f4")
    evidence = kernels.score_row(x[layout.order].astype("f4"), total, model, regression)
    assert evidence == pytest.approx(plain_evidence(case, x, y, 0, None), rel=1e-4)
    np.testing.assert_allclose(total, (x + y)[layout.order], atol=1e-5)


def test_a_small_batch_gets_a_mean_but_no_slope():
    case = replace(simulate(1, False), batches=(np.arange(N_OBS) >= 7).astype(int))
    _, regression, _ = compiled_models(case)
    np.testing.assert_allclose(regression.freedom, [6 / 7, 1 - 2 / (N_OBS - 7)])
    row = case.X[:, 0].astype("f4")
    kernels.project_out_by_batch(row, regression.batch_basis, regression.bounds)
    np.testing.assert_allclose(row[:7], case.X[:7, 0] - case.X[:7, 0].mean(), atol=1e-5)
    np.testing.assert_allclose(row[7:] @ case.covariates[7:, :2], 0, atol=1e-5)


@pytest.mark.parametrize("mean", [0.1, 2, 50])
def test_the_discount_is_the_chernoff_bound_of_a_poisson_count(mean):
    counts = np.ceil(mean) + np.arange(1, 30)
    z = skew_corrected((counts - mean) / mean**0.5, mean**-0.5)
    np.testing.assert_allclose(z**2 / 2, counts * np.log(counts / mean) - counts + mean)
    assert (poisson.logsf(counts - 1, mean) <= -(z**2) / 2).all()


def test_nothing_is_discounted_without_skew_or_against_it():
    z = np.array([-4.0, 0.0, 4.0, 4.0])
    np.testing.assert_allclose(skew_corrected(z, np.array([1, 1, 0, -1])), z, rtol=1e-3)
