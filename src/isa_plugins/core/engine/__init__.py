"""The paper's iteration: the two linear maps, the step, and the fixed points that it ends in."""
