"""Gene sets as seeds, and as the names of the modules that they led to."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ...core.compute.parallel import spans
from ...core.driver.plan import Plan, Seeder
from ...core.search.context import Context
from ...core.statistics import matching
from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import frame, listed, mismatch_hint
from ...results.layout import check_name
from ...results.read import Result
from ...results.writing.editing import edit
from ...results.writing.write import add_table
from . import sources
from .library import GeneSets, all_genes, as_mapping, best_names, in_case_of


@dataclass(frozen=True)
class Priors:
    """Checked sets, and the names by which they know the object's genes."""

    sets: dict[str, list[str]]
    genes: pd.Index

    @staticmethod
    def of(adata: AnnData, given: GeneSets) -> "Priors":
        """Refuse sets that could never be found."""
        sets, var = as_mapping(given, "priors"), frame(adata.var)
        if not len(all_genes(sets)):
            raise ValueError("priors holds no genes.")
        for name in sets:
            check_name(name)
        sets = in_case_of(genes := best_names(var, all_genes(sets)), sets)
        if not (wanted := all_genes(sets)).isin(genes).any():
            raise ValueError(f"No gene of the priors is in the data. {mismatch_hint(genes, wanted, var)}")
        return Priors(sets, genes)

    def seeded(self, plan: Plan, columns: Array) -> Plan:
        """The plan with one more seeding, where the object's genes ``columns`` are analysed."""
        catalogue = sources.of_catalogue(self.sets)
        rows = catalogue.genes.get_indexer(self.genes[columns])
        members = sp.csc_array(catalogue.weights[rows].multiply((rows >= 0)[:, None]), dtype=np.float32)
        count = len(plan.seeders)
        seeders = [*plan.seeders, Seeder(_Seeds(members), is_adaptive=True)]
        return replace(plan, seeders=seeders, n_seeds=plan.n_seeds * (count + 1) // count)

    def name_modules(self, result: Result) -> None:
        """Give each module the name of the set that it suits best, and store what became of every set."""
        pair = sources.aligned([sources.of_catalogue(self.sets), sources.of_result(result, self.genes)]).sources
        table = pd.DataFrame(matching.links(pair, matching.MIN_SIMILARITY)._asdict())
        table["second"] -= len(self.sets)
        table["p_adj"] = table["p_value"] * len(self.sets) * len(result.names)
        table = table[table["p_adj"] <= result.entry("params")["alpha"]]
        table = table.sort_values(["similarity", "first", "second"], ascending=[False, True, True])
        table, terms, old = table.drop_duplicates("first"), list(self.sets), list(result.names)
        names = {k: terms[i] for i, k in table.drop_duplicates("second")[["first", "second"]].to_numpy()}
        for k, name in enumerate(old):
            while k not in names and name in self.sets:
                name += "'"
            names.setdefault(k, name)
        edit(result, rename={old[k]: name for k, name in names.items()})
        table = table.set_index("first")
        analysed = set(self.genes[result.model.var_positions[result.model.is_analysed]])
        sizes = pd.Series((pair[1].weights != 0).sum(0)[table["second"]], table.index)
        columns = {
            "prior": pd.Series(terms),
            "module": table["second"].map(names),
            "n_genes": pd.Series([len(genes) for genes in self.sets.values()]),
            "n_analysed": pd.Series([len(analysed.intersection(genes)) for genes in self.sets.values()]),
            "n_kept": table["n_shared"],
            "n_added": sizes - table["n_shared"],
            "p_adj": table["p_adj"],
            "genes": pd.Series(["\t".join(genes) for genes in self.sets.values()]),
        }
        stored = pd.DataFrame(columns).astype({"module": object}).fillna({"module": "", "n_kept": 0, "n_added": 0})
        add_table(Result(result.adata, result.key), "priors", stored.astype({"n_kept": int, "n_added": int}))
        _tell(stored)


@dataclass(frozen=True)
class _Seeds:
    """The sets whose genes vary together most in what the modules so far leave."""

    members: sp.csc_array

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> sp.csc_array:
        members = sp.csc_array(self.members[context.data.origin[2]])
        members = members[:, members.sum(0) > 1]
        spread = [context.score_obs(members[:, part]).var(0) for part in spans(members.shape[1], 256)]
        return members[:, np.argsort(-np.concatenate([[], *spread]) / members.sum(0), kind="stable")[:n_seeds]]


def _tell(table: pd.DataFrame) -> None:
    lacking = table[table["module"] == ""]
    log.info(f"    the data supports {len(table) - len(lacking)} of {len(table)} priors: see isa.get.priors")
    if len(hidden := lacking["prior"][(lacking["n_analysed"] < 3) & (lacking["n_genes"] >= 3)]):
        (warn if 2 * len(hidden) > len(table) else log.info)(
            f"These priors have fewer than three analysed genes: {listed(hidden)}. Check the names, or widen mask_var."
        )
