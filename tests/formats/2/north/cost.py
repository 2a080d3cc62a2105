import fedopt


def cost(x):
    return fedopt.Outcome(10 * (x[1] - x[0] ** 2) ** 2, totals={"load": x[2]})
