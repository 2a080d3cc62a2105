"""The solver for record-level noise: few rounds of well-spread points, and fitted models."""
