"""Sequencing depth: what all genes of a cell share, even where there is no module.

Depth acts twice. It sets how many genes a cell detects and, once the counts are normalized, how large a single count
looks. Shallow cells therefore have few but large values, and their rare genes seem to agree.
"""

from .estimation import estimate
from .model import Depth
from .strata import strata_of

__all__ = ["Depth", "estimate", "strata_of"]
