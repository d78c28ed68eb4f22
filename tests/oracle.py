"""The paper's equations in plain float64 NumPy, for the engine to be checked against."""

import numpy as np

WEIGHTS = {"binary": np.ones_like, "sign": np.sign, "linear": lambda x: x, "abs": np.abs}


def standardize(X, axis):
    centred = X - np.nanmean(X, axis, keepdims=True)
    return centred / np.sqrt(np.nansum(centred**2, axis, keepdims=True))


def normalize(X, normalizer):
    """E_G and E_C."""
    X = np.asarray(X.toarray() if hasattr(X, "toarray") else X, float)
    if normalizer == "none":
        return np.nan_to_num(X), np.nan_to_num(X)
    E_C = standardize(X, 0)
    return np.nan_to_num(standardize(E_C if normalizer == "genes_first" else X, 1)), np.nan_to_num(E_C)


def f(x, t, direction, weight):
    """The threshold function on each column, scaled to a largest magnitude of 1."""
    with np.errstate(invalid="ignore"):
        z = (x - x.mean(0)) / x.std(0)
    out = WEIGHTS.get(weight, weight)(x) * ({"up": z, "down": -z, "both": np.abs(z)}[direction] > t)
    peak = np.abs(out).max(0)
    return out / np.where(peak > 0, peak, 1)


def iterate(matrices, seeds, t_G, t_C, direction=("up", "up"), weight="linear", tol=1e-5, max_iter=200):
    """Gene scores, observation scores, convergence and iterations, a column per seed."""
    E_G, E_C = matrices
    g, c = seeds / np.abs(seeds).max(0), np.zeros((len(E_G), seeds.shape[1]))
    converged, n_iter, live = np.zeros(g.shape[1], bool), np.zeros(g.shape[1], int), np.arange(g.shape[1])
    for _ in range(max_iter):
        old = g[:, live]
        c[:, live] = f(E_G @ old, t_C, direction[1], weight)
        g[:, live] = new = f(E_C.T @ c[:, live], t_G, direction[0], weight)
        n_iter[live] += 1
        converged[live] = np.linalg.norm(new - old, axis=0) < tol * np.linalg.norm(new + old, axis=0)
        live = live[~converged[live] & new.any(0)]
        if not len(live):
            break
    return g, c, converged, n_iter


def assert_fixed_points(adata, key="isa"):
    """Every stored module solves the consistency equation at its recorded thresholds."""
    params, table = adata.uns[key]["params"], adata.uns[key]["modules"]
    genes = adata.var_names.isin(adata.uns[key]["model"]["var_names"])
    E_G, E_C = normalize(adata.X[:, genes], params["normalizer"])
    g, c = adata.varm[key][genes], adata.obsm[key]
    assert len(table)
    for stored, projection, axis, way in ((c, E_G @ g, "obs", 1), (g, E_C.T @ c, "var", 0)):
        expected = f(projection, table[f"{axis}_threshold"].to_numpy(), params["direction"][way], params["weight"])
        np.testing.assert_array_equal(stored != 0, expected != 0)
        np.testing.assert_allclose(stored, expected, atol=1e-3)


def ping_pong(maps, genes, t_var, t_obs, max_iter=200):
    """Upwards, from one seed of the first side: both sides' genes, and the observations that the second's pick."""

    def cut(scores, t):
        kept = scores * (scores > scores.mean() + t * scores.std())
        return kept / np.abs(kept).max()

    for _ in range(max_iter):
        second = cut(maps[1][1].T @ cut(maps[0][0] @ genes, t_obs), t_var[1])
        obs = cut(maps[1][0] @ second, t_obs)
        genes = cut(maps[0][1].T @ obs, t_var[0])
    return genes, second, obs
