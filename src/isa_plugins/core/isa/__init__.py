"""The paper's iteration: its step, through one data set or two, and the fixed points that it ends in."""
