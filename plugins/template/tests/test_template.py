import isa_plugins as isa


def test_contract():
    isa.testing.check_weight("power")


def test_finds_planted_modules():
    adata = isa.datasets.many_modules(n_obs=100, n_vars=300, n_modules=5, noise=0.5)
    isa.tl.isa(adata, weight={"name": "power", "exponent": 1.5})
    assert isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"]) > 0.9
