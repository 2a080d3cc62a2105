def cost(x):
    return 100 * (x[1] - x[0] ** 2) ** 2
