"""Newton's method for a regression, from exact answers or under record-level noise.

Parties need these constants, and must not import SciPy for them.
"""

CURVATURE_STAGE = 1
"""In a round of this stage, a Gaussian party averages each unit's losses at opposite points."""

LADDER = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)
"""The first round's steps along each coefficient, since a column may be in any unit."""

STEP_SHARES = (2.0, 4.0, 8.0, 16.0, 0.5, *(0.25**power for power in range(1, 9)))
"""The other multiples of Newton's step that a round tries."""

LEVELS = tuple(1.5 * step for step in range(-17, 12))
"""The logarithms of the rates among which a Poisson fit takes its start."""
