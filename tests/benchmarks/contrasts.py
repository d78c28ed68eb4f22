"""False discoveries of `tl.contrast` in simulated studies, and its statistics beside limma's."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np

import isa_plugins as isa
from isa_plugins.core.statistics import linear

sys.path.insert(0, str(Path(__file__).parents[1]))
import samples

_LIMMA = """
setwd(commandArgs(TRUE)[1])
read <- function(name) as.matrix(read.table(name))
fit <- limma::eBayes(limma::lmFit(t(read("values")), read("design"), weights = as.vector(read("weights"))))
cat(format(fit$p.value[, 1], digits = 15))
"""


def false_discoveries():
    for sizes in ((2, 2), (2, 5), (3, 3), (3, 10), (5, 5), (20, 20)):
        row = {"samples": sizes}
        for paired in (False, True):
            tables = [
                isa.tl.contrast(samples.cohort(sizes, seed, paired=paired), "condition", sample="donor")
                for seed in range(300)
            ]
            name = "paired" if paired else "unpaired"
            row[f"{name}: p < 0.05"] = np.mean([table["p_value"] < 0.05 for table in tables])
            row[f"{name}: studies with a hit"] = np.mean([table["p_adj"].min() < 0.05 for table in tables])
        yield row


def limma():
    if not shutil.which("Rscript"):
        return
    for n, unlike in ((6, 0.0), (6, 1.0), (15, 0.5)):
        rng = np.random.default_rng(n)
        design, weights = np.column_stack([np.arange(n) % 2, np.ones(n), rng.normal(size=n)]), rng.uniform(0.3, 2, n)
        values = rng.normal(size=(n, 30)) * rng.lognormal(0, unlike, 30) / np.sqrt(weights)[:, None]
        means = linear.Means(values, 0 * values, np.full(n, np.inf), np.ones(30))
        ours = linear.moderated([linear.estimate(means, design, 1, weights)], caution=0)[0].p_value[0]
        with tempfile.TemporaryDirectory() as folder:
            for name, array in {"values": values, "design": design, "weights": weights}.items():
                np.savetxt(Path(folder, name), array)
            Path(folder, "run.R").write_text(_LIMMA)
            theirs = np.array(subprocess.check_output(["Rscript", Path(folder, "run.R"), folder]).split(), float)
        yield {"samples": n, "spread of variances": unlike, "largest difference in p": np.abs(ours - theirs).max()}


PARTS = {"false": false_discoveries, "limma": limma}

if __name__ == "__main__":
    for name in common.arguments(__doc__, PARTS, data=False).only:
        common.show(name, list(PARTS[name]()))
