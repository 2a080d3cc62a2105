def cost(x):
    return (1 - x[0]) ** 2
