"""Small data sets and settings that many tests share."""

import isa_plugins as isa

#: The paper's plain algorithm at one pair of thresholds.
PLAIN = {
    "seeding": "random",
    "fusion": "correlation",
    "n_permutations": 0,
    "var_threshold": 1.5,
    "obs_threshold": 1.0,
    "n_seeds": 24,
}


def bulk(**options):
    defaults = {"n_obs": 90, "n_vars": 200, "n_modules": 4, "coverage": 0.6, "noise": 0.6}
    return isa.datasets.many_modules(**defaults | options)


def cells(**options):
    defaults = {"n_obs": 400, "n_vars": 500, "n_types": 0, "programs": (0.3, 0.15, 0.08), "module_size": (15, 25)}
    return isa.datasets.cells(**defaults | {"depth": 250} | options)


def scores(adata, key="isa"):
    """Recovery and relevance."""
    truth, found = adata.varm["truth"], adata.varm[key]
    return isa.datasets.recovery(truth, found), isa.datasets.relevance(truth, found)


def gene_sets(adata):
    """The planted modules by name."""
    return {f"planted {i}": list(adata.var_names[genes]) for i, genes in enumerate(adata.varm["truth"].T)}
