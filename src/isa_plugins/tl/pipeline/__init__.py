"""What the tools share: one pipeline over a list of sides, of which `tl.isa` has one and `tl.comodules` two."""
