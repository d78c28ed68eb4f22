"""Parts that several plots share: the layout of a figure, and the order and colours of categories."""
