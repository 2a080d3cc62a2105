"""Each firm's cost less its revenue. The price is 12 less their total output."""


def north(x):
    return x[0] * (1 - 12 + x.sum())


def south(x):
    return x[1] * (2 - 12 + x.sum())
