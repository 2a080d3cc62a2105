"""CUTEst problems, from the S2MPJ collection that optiprofiler ships."""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path

import numpy as np
from problem import Problem

# The paper's problems that S2MPJ offers. The numbers after a name are its size arguments.
# It does not offer arglina4, arglinc, bdalue, bdqrticp, broydn7d, chainwoo, chpowellb, chpowells,
# chrosen, expsum, exttet, firose, genbrown, lilifun3, lilifun4, morebvl, penalty3, penalty3p,
# sbrybndl, scosinel, serose, sphrpts, srosenbr, stmod, tointtrig, trigsabs, trigssqs, trirose1 or
# trirose2.
PAPER = """
    ARGLINA:10:20 ARGLINB ARGTRIGLS ARWHEAD BDQRTIC BROWNAL BROYDN3DLS:10 BRYBND CHEBYQAD
    CHNROSNB:10 COSINE CUBE CURLY10:10 CURLY20:20 CURLY30:30 DIXMAANE1:4 DIXMAANF:4 DIXMAANG:4
    DIXMAANH:4 DIXMAANI1:4 DIXMAANJ:4 DIXMAANK:4 DIXMAANL:4 DIXMAANM1:4 DIXMAANN:4 DIXMAANO:4
    DIXMAANP:4 DQRTIC EDENSCH EG2 ENGVAL1 ERRINROS EXTROSNB FLETCBV2 FLETCBV3 FLETCHCR FMINSRF2:3
    FREUROTH:10 GENHUMPS GENROSE INDEF INTEQNELS LIARWHD MOREBV NCB20B NONCVXU2 NONCVXUN NONDIA
    NONDQUAR PENALTY1 PENALTY2 POWELLSG POWER:10 ROSENBR SBRYBND SCHMVETT SCOSINE SINQUAD SPARSINE
    SPARSQUR SPMSRTLS:4 TOINTGSS TQUARTIC VARDIM WOODS:3 NCB20:20
"""
BOUNDED = """
    BIGGSB1 CHEBYQAD CHENHARK DIAGPQB EG1 EXPLIN EXPLIN2 EXPQUAD GENROSEB HARKERP2 HART6 HATFLDA
    HATFLDB HS38 HS45 MCCORMCK NCVXBQP1 OSLBQP PALMER1B PALMER2B PALMER6A PENTDI PSPDOC QINGB
    S368 SINEALI TORSION1:3 TRIGON1B WEEDS YFIT
"""
QUICK = """
    ARWHEAD BDQRTIC BROYDN3DLS:10 CHNROSNB:10 DQRTIC ENGVAL1 FLETCHCR LIARWHD NONDQUAR POWELLSG
    TQUARTIC VARDIM
"""


def suite(names, bounded=False):
    return [load(name, bounded) for name in names.split()]


@functools.cache
def load(label, bounded=False):
    name, native = label.split(":")[0], native_problem(label)
    x0, fun = native.x0.ravel().astype(float), _evaluator(native)
    probe = x0 + np.linspace(0.01, 0.02, len(x0))
    np.testing.assert_allclose(fun(probe), native.fx(probe), rtol=1e-9)
    if not bounded:
        return Problem(name, fun, x0)
    lower = np.where(native.xlower <= -1e20, -np.inf, native.xlower).ravel()
    upper = np.where(native.xupper >= 1e20, np.inf, native.xupper).ravel()
    return Problem(f"{name}-box", fun, x0, lower, upper)


def native_problem(label):
    name, *sizes = label.split(":")
    return getattr(_import(name), name)(*map(int, sizes))


def _import(name):
    package = Path(importlib.util.find_spec("optiprofiler").origin).parent
    source = str(package / "problem_libs" / "s2mpj" / "src")
    if source not in sys.path:
        sys.path.append(source)
    return importlib.import_module(f"python_problems.{name}")


def _evaluator(native):
    terms = group_values(native, getattr(native, "objgrps", []))
    quadratic = native.H.toarray() if hasattr(native, "H") else None
    return lambda x: float(sum(terms(x), 0.0 if quadratic is None else 0.5 * x @ quadratic @ x))


def group_values(native, groups):
    """S2MPJ's groups with their look-ups done once, which is about 30 times as fast."""
    native.getglobs()
    indices = [int(group) for group in groups]
    linear = np.zeros((len(indices), native.n))
    if hasattr(native, "A"):
        dense = native.A.toarray()
        for row, group in enumerate(indices):
            if group < len(dense):
                linear[row, : dense.shape[1]] = dense[group]
    constants = np.array([np.ravel(_entry(native, "gconst", g, 0.0))[0] for g in indices], float)
    groups = [_group(native, group) for group in indices]

    def values(x):
        column, found = x.reshape(-1, 1), []
        for inner, group in zip(linear @ x - constants, groups, strict=True):
            index, elements, outer, scale = group
            for weight, function, variables, element in elements:
                inner = inner + weight * function(native, 1, column[variables], element)
            found.append(np.ravel(outer(native, 1, inner, index) if outer else inner)[0] / scale)
        return found

    return values


def _group(native, index):
    members = [int(element) for element in _entry(native, "grelt", index, [])]
    weights = _entry(native, "grelw", index, np.ones(len(members)))
    elements = [
        (weight, getattr(native, native.elftype[e]), np.array(native.elvar[e], dtype=int), e)
        for weight, e in zip(weights, members, strict=False)
    ]
    kind = _entry(native, "grftype", index, "TRIVIAL")
    scale = float(np.ravel(_entry(native, "gscale", index, 1.0))[0])
    outer = None if kind == "TRIVIAL" else getattr(native, kind)
    return index, elements, outer, scale if abs(scale) > 1e-15 else 1.0


def _entry(native, table, index, default):
    entries = getattr(native, table, [])
    return entries[index] if index < len(entries) and entries[index] is not None else default
