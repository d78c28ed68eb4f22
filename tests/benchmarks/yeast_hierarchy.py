"""The paper's Figure 8 on the yeast data: which of its five root modules appear."""

import common

import isa_plugins as isa

PAPER = {"normalizer": "standard", "direction": "up", "n_permutations": 0}
PARTS = {"defaults": {}, "paper": PAPER | {"fusion": {"name": "agglomerative", "min_seeds": 5}}}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        adata = common.yeast(args.data)
        took = common.seconds(lambda adata=adata, name=name: isa.tl.hierarchy(adata, n_seeds=2000, **PARTS[name]))
        table = isa.get.modules(adata, key="isa_hierarchy", gene_symbols="symbol", n_top=4)
        markers = common.yeast_markers(adata, adata.varm["isa_hierarchy"] != 0).set_axis(table.index)
        rows = []
        for program, counts in markers.items():
            # Of the modules with 7 markers or more, the one with the largest basin at the lowest level.
            ranks = table.assign(markers=counts.clip(upper=7))
            best = ranks.sort_values(["markers", "level", "basin"], ascending=[False, True, False]).index[0]
            row = table.loc[best, ["level", "n_vars", "t_top", "basin", "top_genes"]].to_dict()
            rows.append({"program": program, "markers": counts[best], "root": table.loc[best, "root"] == best, **row})
        sizes = table["level"].value_counts()
        common.show(f"{name}: {took:.0f} s, {sizes[1.8]} modules at 1.8 and {sizes[4.0]} at 4.0", rows)
