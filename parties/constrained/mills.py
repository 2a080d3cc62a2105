"""Each mill's cost, limits and use of water. The figures are made up."""

from fedopt import Outcome


def river(x):
    tonnes, moisture = x
    drying = tonnes * (12 - moisture)
    return Outcome(
        cost=40 * tonnes + 0.010 * tonnes**2 + 0.8 * drying,
        # Each must be at most 0: the dryer's capacity, and the press's.
        inequalities=[drying - 2600, tonnes - 2000],
        totals={"water": 9 * tonnes},
    )


def hill(x):
    tonnes, moisture = x
    return Outcome(
        cost=52 * tonnes + 0.015 * tonnes**2 + 900 * (moisture - 5) ** 2,
        inequalities=[tonnes - 1500],
        totals={"water": 4 * tonnes + 0.002 * tonnes**2},
    )
