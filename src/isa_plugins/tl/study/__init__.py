"""What the tests of conditions share: the design of a study, and the scores to test."""
