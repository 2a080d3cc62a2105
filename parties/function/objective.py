"""Each firm's yearly haulage to a warehouse at x. Its list of customers is never sent."""

import numpy as np


def haulage(x, customers, loads):
    return np.linalg.norm(np.subtract(customers, x), axis=1) @ loads


def depot(x):
    return haulage(x, customers=[(10, 20), (30, 85), (70, 10)], loads=[120, 80, 100])


def market(x):
    return haulage(x, customers=[(90, 70), (15, 60)], loads=[150, 60])
