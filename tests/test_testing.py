import threading
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa

BUILTIN = isa.get.plugins().query("provider == 'builtin'")
OPTIONS = {"genes": {"genes": ["gene1", "gene2"]}, "obs": {"obs": ["obs1", "obs2"]}}
LOCK = threading.Lock()


@pytest.mark.parametrize(("kind", "name"), BUILTIN[["kind", "name"]].to_numpy().tolist())
def test_builtin_plugins_keep_their_contracts(kind, name):
    getattr(isa.testing, f"check_{kind}")({"name": f"builtin:{name}", **OPTIONS.get(name, {})})


def in_place(scores, *others):
    scores *= 2
    return scores > 0 if others else scores


def scales_data(data):
    values = data.X.data if sp.issparse(data.X) else data.X
    values *= 2
    return isa.Scaling(), isa.Scaling()


def stored_mean(data):
    return (isa.Scaling(var_center=(data.X.data if sp.issparse(data.X) else data.X).mean()),) * 2


class Locked:
    def __init__(self):
        self.lock = LOCK

    def __call__(self, scores):
        return scores


@pytest.mark.parametrize(
    ("kind", "plugin", "advice"),
    [
        ("weight", lambda x: x[1:], "return shape"),
        ("weight", lambda x: np.where(x > 0, x, np.nan), "return finite values"),
        ("weight", in_place, "Work on a copy"),
        ("weight", lambda x: x / max(np.abs(x).max(), 1), "Use each on its own"),
        ("weight", Locked, "cannot be pickled for Dask"),
        ("threshold", lambda x, t, way: x * (x > t), "boolean mask"),
        ("threshold", in_place, "Work on a copy"),
        ("threshold", lambda x, t, way: x > x.mean() + t * x.std(), "axis=1"),
        ("normalizer", lambda data: isa.Scaling(), "must return a pair"),
        ("normalizer", scales_data, "Work on a copy"),
        ("normalizer", stored_mean, "Count unstored zeros"),
        ("normalizer", lambda data: (isa.Scaling(transform=lambda b: b / b.sum()),) * 2, "mixes rows"),
        ("seeding", lambda context, n, rng: np.ones((n, context.data.shape[1])), "genes by seeds"),
        (
            "seeding",
            lambda context, n, rng: np.random.default_rng().random((context.data.shape[1], n)),
            "only from the rng",
        ),
        ("seeding", lambda context, n, rng: np.zeros((context.data.shape[1], n)), "no seed with a gene"),
        ("fusion", lambda modules, context: [modules], "return Modules"),
        ("fusion", lambda m, context: replace(m, var_scores=m.var_scores[::-1]), "context.iterate"),
        ("refinement", lambda modules, context: modules, "return a pair"),
        ("refinement", lambda m, context: (replace(m, var_scores=m.var_scores[::-1]), None), "context.iterate"),
        ("refinement", lambda m, context: (m[::-1], isa.builtin.Joint()(m, context)[1]), "holds its genes, in order"),
        (
            "refinement",
            lambda m, context: (m, replace(isa.builtin.Joint()(m, context)[1], penalty=[0])),
            "penalty must be finite, of shape",
        ),
        ("null_model", lambda data, rng: data.X, "same data for every rng"),
        ("null_model", lambda data, rng: rng.random(data.shape), "turns sparse data dense"),
    ],
)
def test_faulty_plugins_are_told_what_to_change(kind, plugin, advice):
    with pytest.raises(AssertionError, match=advice):
        getattr(isa.testing, f"check_{kind}")(plugin)
