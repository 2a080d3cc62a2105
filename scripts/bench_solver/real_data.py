"""Problems on real, unscaled data: NIST's nonlinear regressions and four hospitals' records."""

import re

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from problem import Problem


def _rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubic_ratio(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}
POOLED_LOSS = 318.43456258


def nist(data):
    """The 54 problems: each regression from each of its two starts."""
    return [problem for name in NIST_MODELS for problem in _regression(data, name)]


def _regression(data, name):
    text = (data / "nist" / f"{name}.dat").read_text()
    starts = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)", text, re.M), dtype=float).T
    certified = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
    y, *inputs = np.loadtxt(text.splitlines()[60:]).T.copy()
    if name == "Nelson":
        y = np.log(y)

    def squares(b):
        residuals = y - NIST_MODELS[name](b, *inputs)
        return float(residuals @ residuals)

    return [Problem(f"{name}-{i}", squares, x0, least=certified) for i, x0 in enumerate(starts, 1)]


def hospitals(data):
    """The pooled logistic regression from 0: free, in a wide box, and with one-sided bounds."""
    files = sorted((data / "heart").glob("processed.*.data"))
    table = np.vstack([np.genfromtxt(file, delimiter=",") for file in files])
    table = table[~np.isnan(table[:, :10]).any(axis=1)]
    signs = np.where(table[:, 13] > 0, -1.0, 1.0)
    rows = signs[:, None] * np.column_stack((np.ones(len(table)), table[:, :10]))

    def loss(x):
        return float(np.logaddexp(0, rows @ x).sum())

    boxes = {
        "hospitals": (None, None),
        "hospitals-wide": (np.full(11, -1e3), np.full(11, 1e3)),
        "hospitals-one-sided": (np.full(11, -10.0), np.full(11, np.inf)),
    }
    return [
        Problem(name, loss, np.zeros(11), *box, least=POOLED_LOSS, maxfev=20_000)
        for name, box in boxes.items()
    ]
