import gzip

import h5py
import numpy as np
import pytest
import samples
import scipy.io
import scipy.sparse as sp

import isa_plugins as isa

COUNTS = sp.csc_matrix(np.arange(12).reshape(3, 4) % 5)  # genes by cells
FEATURES = {
    "id": ["E1", "E2", "E3"],
    "name": ["A", "A", "CD3"],
    "feature_type": ["Gene Expression"] * 2 + ["Antibody Capture"],
}
BARCODES = ["w", "x", "y", "z"]


def pack(path):
    path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def assert_counts(adata):
    assert (list(adata.obs_names), list(adata.var_names)) == (BARCODES, ["A", "A-1", "CD3"])
    np.testing.assert_array_equal(adata.X.T.toarray(), COUNTS.toarray())


@pytest.mark.parametrize("gzipped", [False, True])
@pytest.mark.parametrize(("genes", "columns"), [("genes", 2), ("features", 3)])
def test_10x_folder(tmp_path, genes, columns, gzipped):
    scipy.io.mmwrite(tmp_path / "a_matrix.mtx", COUNTS)
    (tmp_path / "a_barcodes.tsv").write_text("\n".join(BARCODES))
    (tmp_path / f"a_{genes}.tsv").write_text(
        "\n".join("\t".join(row[:columns]) for row in zip(*FEATURES.values(), strict=True))
    )
    for path in list(tmp_path.iterdir()) * gzipped:
        pack(path)
    assert_counts(isa.io.read(tmp_path))


def test_10x_h5_plain_and_gzipped(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(COUNTS, name)
        file["matrix/barcodes"] = np.array(BARCODES, "S")
        for name, values in (FEATURES | {"genome": ["g"] * 3}).items():
            file[f"matrix/features/{name}"] = np.array(values, "S")
    assert_counts(isa.io.read(tmp_path / "a.h5"))
    pack(tmp_path / "a.h5")
    assert_counts(isa.io.read(tmp_path / "a.h5.gz"))


def test_gmt_from_a_spreadsheet(tmp_path):
    (tmp_path / "a.gmt").write_bytes(
        '# sets\r\n"one, two"\tna\tA \tNA\tA\t\t\r\n\t\t\r\nthree\t\tB\r\n'.encode("utf-16")
    )
    assert isa.io.read_gmt(tmp_path / "a.gmt") == {"one, two": ["A", "NA"], "three": ["B"]}
    (tmp_path / "a.gmt").write_text("one,na,A,B\n")
    with pytest.raises(ValueError, match=r"line 1.*separated by tabs"):
        isa.io.read_gmt(tmp_path / "a.gmt")


def test_one_of_several_10x_matrices(tmp_path):
    for prefix, factor in (("GSM1_", 2), ("GSM2_", 1)):
        scipy.io.mmwrite(tmp_path / f"{prefix}matrix.mtx", factor * COUNTS)
        (tmp_path / f"{prefix}barcodes.tsv").write_text("\n".join(BARCODES))
        (tmp_path / f"{prefix}features.tsv").write_text("\n".join(map("\t".join, zip(*FEATURES.values(), strict=True))))
    pack(tmp_path / "GSM2_matrix.mtx")
    assert_counts(isa.io.read(tmp_path / "GSM2_matrix.mtx.gz"))
    with pytest.raises(ValueError, match=r"name one of them: GSM1_matrix\.mtx, GSM2"):
        isa.io.read(tmp_path)


@samples.in_both_formats
def test_loom(tmp_path, reloaded):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"], file["layers/spliced"] = COUNTS.toarray(), 2 * COUNTS.toarray()
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.array(FEATURES["name"], "S"), BARCODES
        file["col_attrs/type"], file["col_attrs/X_umap"] = np.array(["&#946; cell"] * 4, "S"), np.ones((4, 2))
    with pytest.warns(isa.IsaWarning, match="repeated"):
        adata = reloaded(isa.io.read(tmp_path / "a.loom"))
    assert_counts(adata)
    assert (adata.layers["spliced"] != 2 * adata.X).nnz == 0
    assert (adata.obs["type"].iloc[0], adata.obsm["X_umap"].shape) == ("\N{GREEK SMALL LETTER BETA} cell", (4, 2))
