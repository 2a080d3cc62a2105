import fedopt


def cost(x):
    own = (1 - x[0]) ** 2 + (3 - x[1]) ** 2
    return fedopt.Outcome(own, inequalities=[x[0] + 1], totals={"load": 1 + x[0]})
