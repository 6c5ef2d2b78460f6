"""Measurements on adaptive runs: the published experiments, and the probe of the axioms."""
