"""Newton's method for a regression under record-level noise, with intervals."""

CURVATURE_STAGE = 1
"""In a round of this stage, a Gaussian party averages each unit's losses at opposite points."""
