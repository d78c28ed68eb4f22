"""scikit-learn's non-negative matrix factorization as a refinement."""

from dataclasses import dataclass

import numpy as np
from sklearn.decomposition import NMF

import isa_plugins as isa
from isa_plugins.hookspecs import Array, Matrix


@dataclass(frozen=True)
class Factorization:
    """Replace the fixed points with the significant factors of a non-negative matrix factorization.

    By default ``n_components`` is the number of fixed points plus one, for the expression that all observations share.
    """

    n_components: int | None = None
    max_iter: int = 1000

    def __call__(self, modules: isa.Modules, context: isa.Context) -> tuple[isa.Modules, Array]:
        n_components = self.n_components or len(modules) + 1
        model = NMF(min(n_components, *context.data.shape), init="nndsvda", max_iter=self.max_iter, random_state=0)
        usages = model.fit_transform(_nonnegative_values(context.data))
        return context.from_activities(usages)


def _nonnegative_values(data: isa.Data) -> Matrix:
    """The values, shifted so that none is negative, and with each gene scaled to a standard deviation of 1.

    Without the scaling, the abundant genes would dominate all factors.
    """
    moments = data.moments()
    scale = 1 / np.where(moments.std > 0, moments.std, np.inf)
    X = data.X
    if not isinstance(X, np.ndarray):
        if (X.data >= 0).all():
            return (X * scale).tocsr()
        X = X.toarray()
    X = np.where(np.isnan(X), moments.mean, X)
    return (X - np.minimum(X.min(0), 0)) * scale


@isa.hookimpl
def isa_refinements() -> dict[str, type[Factorization]]:
    return {"nmf": Factorization}
