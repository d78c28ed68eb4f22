"""The joint fit. `joint` is its driver, and `objective` states what it minimizes."""
