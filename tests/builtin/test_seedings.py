import pytest
import samples
from samples import PLAIN

import isa_plugins as isa


def recovery_of_first(adata):
    assert adata.varm["isa"].shape[1] == 1
    return isa.datasets.recovery(adata.varm["truth"][:, [2]], adata.varm["isa"])


def members(adata, axis):
    return list(getattr(adata, f"{axis}_names")[getattr(adata, f"{axis}m")["truth"][:, 2]])


@pytest.mark.parametrize("options", [PLAIN, {}], ids=["plain", "defaults"])
@pytest.mark.parametrize(("name", "axis"), [("genes", "var"), ("obs", "obs")])
def test_given_seeds_lead_to_their_module(bulk, name, axis, options):
    isa.tl.isa(bulk, **options | {"seeding": {"name": name, name: members(bulk, axis)[:6]}})
    assert recovery_of_first(bulk) > 0.95


def test_absent_genes_are_listed_with_their_match(bulk):
    with pytest.warns(isa.IsaWarning, match=r"2 of 8.*GENE1 \(did you mean gene1\?\), nope"):
        isa.tl.isa(bulk, **PLAIN | {"seeding": isa.builtin.GeneSeeds([*members(bulk, "var")[:6], "GENE1", "nope"])})
    assert recovery_of_first(bulk) > 0.95
    with pytest.raises(ValueError, match=r"did you mean gene1.*None is left"):
        isa.tl.isa(bulk, seeding=isa.builtin.GeneSeeds(["GENE1"]))


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_duplicate_names_compute_by_position_but_cannot_be_looked_up(bulk):
    bulk.var_names = ["twin", "twin", *bulk.var_names[2:]]
    isa.tl.isa(bulk, **PLAIN)
    assert samples.scores(bulk)[0] > 0.9
    with pytest.raises(ValueError, match=r"ambiguous.*twin"):
        isa.tl.isa(bulk, seeding=isa.builtin.GeneSeeds(["twin"]))


def test_random_seeds_vary_in_size(bulk):
    sizes = []

    def spy(context, n_seeds, rng):
        seeds = isa.builtin.RandomSeeds()(context, n_seeds, rng)
        sizes.extend(seeds.sum(0))
        return seeds

    isa.tl.isa(bulk, **PLAIN | {"seeding": spy})
    assert (len(sizes), min(sizes), max(sizes)) == (24, 2, 20)
