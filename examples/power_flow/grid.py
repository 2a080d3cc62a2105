"""Splits a MATPOWER case into its areas. Only the tie lines and the variables are public.

The variables are the voltage and angle at each end of a tie, and the output and voltage of each
generator away from the ties. Given its own, an area solves the power flow of its interior.
"""

from typing import NamedTuple

import numpy as np
from pypower import idx_brch as line
from pypower import idx_bus as bus
from pypower import idx_gen as gen

import fedopt


class Variable(NamedTuple):
    kind: str  # "voltage" per unit, "angle" in degrees, or "output" in MW.
    bus: int
    start: float
    lower: float = -np.inf
    upper: float = np.inf


class Lines:
    """Branches between the given buses, per unit."""

    def __init__(self, branches, numbers, base):
        self.ends = np.searchsorted(numbers, branches[:, [line.F_BUS, line.T_BUS]].T)
        self.series = 1 / (branches[:, line.BR_R] + 1j * branches[:, line.BR_X])
        self.own = self.series + 0.5j * branches[:, line.BR_B]
        self.ratings = branches[:, line.RATE_A] / base
        self.admittance = np.zeros((len(numbers), len(numbers)), dtype=complex)
        for near, far in (self.ends, self.ends[::-1]):
            np.add.at(self.admittance, (near, near), self.own)
            np.add.at(self.admittance, (near, far), -self.series)

    def loadings(self, voltages):
        """The square of the flow at each end of each branch, over that of its rating."""
        near, far = voltages[self.ends], voltages[self.ends[::-1]]
        flows = near * np.conj(self.own * near - self.series * far)
        return np.abs(flows / self.ratings).ravel() ** 2


class Ties:
    """The public constraint: no tie may carry more than its rating."""

    def __init__(self, case, variables):
        self.numbers, self.variables = border_of(case), variables
        self.lines = Lines(ties_of(case), self.numbers, case["baseMVA"])

    def __call__(self, x):
        return self.lines.loadings(voltages_of(self.numbers, self.variables, x))


class Area:
    """One operator's objective. It holds that area's loads, lines, costs and limits alone."""

    def __init__(self, case, number, variables):
        self.base = base = case["baseMVA"]
        self.buses = case["bus"][case["bus"][:, bus.BUS_AREA] == number]
        own = self.buses[:, bus.BUS_I]
        is_own = np.isin(case["branch"][:, [line.F_BUS, line.T_BUS]], own)
        touching = case["branch"][is_own.any(axis=1)]
        self.numbers = np.union1d(own, touching[:, [line.F_BUS, line.T_BUS]])
        self.places = np.searchsorted(self.numbers, own)
        self.lines = Lines(case["branch"][is_own.all(axis=1)], self.numbers, base)
        self.admittance = Lines(touching, self.numbers, base).admittance
        shunts = self.buses[:, bus.GS] + 1j * self.buses[:, bus.BS]
        self.admittance[self.places, self.places] += shunts / base
        is_mine = np.isin(case["gen"][:, gen.GEN_BUS], own)
        self.generators, self.costs = case["gen"][is_mine], case["gencost"][is_mine, 4:]
        self.is_border = np.isin(own, border_of(case))
        self.generates = np.isin(own, self.generators[:, gen.GEN_BUS])
        self.uses = [at for at, each in enumerate(variables) if each.bus in self.numbers]
        self.variables = [variables[at] for at in self.uses]

    def __call__(self, x):
        buses, generators = self.buses, self.generators
        voltages = self._power_flow(x)
        made = self._generation(voltages)
        at = np.searchsorted(buses[:, bus.BUS_I], generators[:, gen.GEN_BUS])
        real, reactive = made[at].real, made[at].imag
        is_free = ~self.is_border & ~self.generates
        sizes = np.abs(voltages[self.places])
        limits = [
            self.lines.loadings(voltages) - 1,
            (sizes - buses[:, bus.VMAX])[is_free],
            (buses[:, bus.VMIN] - sizes)[is_free],
            reactive - generators[:, gen.QMAX],
            generators[:, gen.QMIN] - reactive,
            (real - generators[:, gen.PMAX])[self.is_border[at]],
            (generators[:, gen.PMIN] - real)[self.is_border[at]],
        ]
        mismatch = made[self.is_border & ~self.generates]  # Power that nothing there can make.
        return fedopt.Outcome(
            sum(map(np.polyval, self.costs, real)),
            inequalities=np.concatenate(limits),
            equalities=np.concatenate([mismatch.real, mismatch.imag]),
        )

    def _generation(self, voltages):
        """What each of the area's buses must generate, in MW and MVAr."""
        sent = voltages * np.conj(self.admittance @ voltages)
        return self.base * sent[self.places] + self.buses[:, bus.PD] + 1j * self.buses[:, bus.QD]

    def _power_flow(self, x):
        """Newton's method for the interior's angles and voltages. NaN if it finds none."""
        voltages = voltages_of(self.numbers, self.variables, x)
        outputs = values_of("output", self.buses[:, bus.BUS_I], self.variables, x, 0.0)
        inner, loads = ~self.is_border, ~self.is_border & ~self.generates
        angles, sizes = self.places[inner], self.places[loads]
        for _ in range(20):
            miss = (self._generation(voltages) - outputs) / self.base
            misses = np.concatenate([miss[inner].real, miss[loads].imag])
            # How the power sent from each bus changes with each angle, and each log of a voltage.
            across = voltages[:, None] * np.conj(self.admittance * voltages)
            sent = np.diag(across.sum(axis=1))
            slopes = np.hstack([1j * (sent - across)[:, angles], (sent + across)[:, sizes]])
            step = np.linalg.solve(np.vstack([slopes[angles].real, slopes[sizes].imag]), -misses)
            if not np.abs(step).max() < 2:
                break
            voltages[angles] *= np.exp(1j * step[: len(angles)])
            voltages[sizes] *= np.exp(step[len(angles) :])
            if np.abs(step).max() < 1e-10:
                return voltages
        return voltages * np.nan


def ties_of(case):
    areas = dict(case["bus"][:, [bus.BUS_I, bus.BUS_AREA]])
    return case["branch"][[areas[one] != areas[other] for one, other in case["branch"][:, :2]]]


def border_of(case):
    return np.unique(ties_of(case)[:, [line.F_BUS, line.T_BUS]])


def variables_of(case):
    """From a flat start. The first border bus is the reference for angles."""
    border = border_of(case)
    inner = case["gen"][~np.isin(case["gen"][:, gen.GEN_BUS], border)]
    held = case["bus"][np.isin(case["bus"][:, bus.BUS_I], [*border, *inner[:, gen.GEN_BUS]])]
    return [
        *(Variable("voltage", int(at[bus.BUS_I]), 1.0, *at[[bus.VMIN, bus.VMAX]]) for at in held),
        *(Variable("angle", int(number), 0.0) for number in border[1:]),
        *(
            Variable("output", int(at[gen.GEN_BUS]), *at[[gen.PG, gen.PMIN, gen.PMAX]])
            for at in inner
        ),
    ]


def values_of(kind, numbers, variables, x, default):
    given = {each.bus: value for each, value in zip(variables, x, strict=True) if each.kind == kind}
    return np.array([given.get(number, default) for number in numbers])


def voltages_of(numbers, variables, x):
    angles = np.radians(values_of("angle", numbers, variables, x, 0.0))
    return values_of("voltage", numbers, variables, x, 1.0) * np.exp(1j * angles)
