"""How finished modules relate to each other: their overlaps, parents and kinds."""
