"""Sequencing depth: what all genes of a cell share, even where there is no module.

Depth acts twice. It sets how many genes a cell detects and, once the counts are normalized, how large a single count
looks. Shallow cells therefore have few but large values, and their rare genes seem to agree.
"""

from .estimation import estimate
from .levels import abundance_bands, gene_chunks, shared_levels, usual_shares
from .model import Depth
from .strata import strata_of

__all__ = ["Depth", "abundance_bands", "estimate", "gene_chunks", "shared_levels", "strata_of", "usual_shares"]
