"""Record-level (ε, δ)-differential privacy. OpenDP draws the noise and converts the budget."""

import contextlib
import functools
import math
import numbers
import threading
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fedopt.errors import SetupError
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.privacy.gaussian_units import pack_units
from fedopt.privacy.ring import FRACTION_BITS

# Far more than floating point can lose between a ρ and the scale that OpenDP is given.
_ROUND_UP = 1 + 1e-12
# OpenDP's conversion overflows not far above this, so a simpler, looser bound takes over.
_LEAST_OPENDP_RHO, _LARGEST_OPENDP_RHO = 1e-100, 1e4
_FEATURES_LOCK = threading.Lock()


@dataclass(frozen=True)
class Gaussian:
    """(ε, δ)-DP for adding or removing one unit: a record, or all records with one group id.

    The objective returns an array of one loss per record, or a tuple `(losses, group_ids)`.
    A record's loss must not depend on other units' records.

    Args:
        epsilon, delta: The party's total over all runs.
        clip: The most that one unit can move one answer: an L2 norm, in units of the loss.
        per_run: The most ε that one run may spend. By default, all that is left.
        trusted: How many parties, this one included, share the noise and are trusted not to
            collude. With 1, this party adds all the noise that its guarantee needs.
    """

    epsilon: float
    delta: float
    clip: float
    _: KW_ONLY
    per_run: float | None = None
    trusted: int = 1

    def __post_init__(self) -> None:
        self._keep_number("epsilon", 1e-6, 1e9, "1 is a usual choice")
        self._keep_number("delta", 1e-100, 0.1, "take far less than 1/records, such as 1e-6")
        self._keep_number("clip", 1e-20, 1e20, "take about the size of one record's loss")
        if self.per_run is not None:
            self._keep_number("per_run", 1e-6, self.epsilon, "it is one run's part of epsilon")
        if not _is_a(self.trusted, numbers.Integral) or self.trusted < 1:
            raise SetupError(
                f"trusted must be a whole number of parties, 1 or more, not {self.trusted!r}."
            )
        object.__setattr__(self, "trusted", int(self.trusted))

    def total_rho(self) -> float:
        """The whole budget, as the zCDP ρ that the ledger counts."""
        return _largest_rho(self.epsilon, self.delta)

    def run_rho(self) -> float:
        """The most that one run may spend."""
        return _largest_rho(self.per_run or self.epsilon, self.delta)

    def epsilon_of(self, rho: float) -> float:
        """The ε, at this party's δ, of answers that cost `rho` in all."""
        return _epsilon(rho, self.delta) if rho > 0 else 0.0

    def noise_for(self, rho: float) -> float:
        """The standard deviation that this party adds to each lane of an answer costing `rho`."""
        if not 0 < rho < math.inf:
            raise SetupError(f"an answer must cost a positive, finite ρ, not {rho!r}.")
        return _ROUND_UP * self.clip / math.sqrt(2 * rho * self.trusted)

    def read(self, returned: object) -> bytes:
        """Checks and packs what the objective returned for one point. The bytes are private."""
        return pack_units(returned)

    def release(
        self, evaluations: Sequence[bytes], rho: float, *, paired: bool = False
    ) -> list[int]:
        """One noisy value per point, times 2**128, with the level taken out.

        A batch that ends with three copies of one point gets the gauge in those lanes: see
        `fedopt.solver.noisy.gauge`.
        """
        exponent = lattice_exponent(self.clip)
        add_noise = discrete_gaussian(math.ldexp(self.noise_for(rho), -exponent))
        noisy = add_noise(clipped_sum(evaluations, self.clip, paired=paired).tolist())
        # The sum and the noise lie on one lattice, so the bits shifted in are always zero.
        return [int(value) << (FRACTION_BITS + exponent) for value in noisy]

    def _keep_number(self, name: str, least: float, most: float, advice: str) -> None:
        value = getattr(self, name)
        if not _is_a(value, numbers.Real) or not least <= value <= most:
            raise SetupError(
                f"{name} must be a number from {least:g} to {most:g}, not {value!r}: {advice}."
            )
        object.__setattr__(self, name, float(value))


def discrete_gaussian(scale: float) -> Any:
    """OpenDP's measurement that adds exact discrete Gaussian noise to a list of integers."""
    with _opendp() as opendp:
        integers = opendp.domains.vector_domain(opendp.domains.atom_domain(T="i64"))
        distance = opendp.metrics.l2_distance(T="i64")
        return opendp.measurements.make_gaussian(integers, distance, scale)


def epsilon_at_most(rho: float, delta: float) -> float:
    """For someone who may lack OpenDP, and then gets a looser bound."""
    try:
        return _epsilon(rho, delta)
    except SetupError:
        return _simple_epsilon(rho, delta)


def _simple_epsilon(rho: float, delta: float) -> float:
    return rho + 2 * math.sqrt(-rho * math.log(delta))


def _epsilon(rho: float, delta: float) -> float:
    if not _LEAST_OPENDP_RHO < rho <= _LARGEST_OPENDP_RHO:
        return _simple_epsilon(rho, delta)
    measurement = discrete_gaussian(1 / math.sqrt(2 * rho))
    with _opendp() as opendp:
        return float(opendp.combinators.make_zCDP_to_approxDP(measurement).map(1).epsilon(delta))


@functools.cache
def _largest_rho(epsilon: float, delta: float) -> float:
    # The lower end meets ε by the simple bound ε = ρ + 2√(ρ log(1/δ)), which OpenDP's improves.
    log = -math.log(delta)
    low = (epsilon / (math.sqrt(log + epsilon) + math.sqrt(log))) ** 2 / _ROUND_UP
    high = 2 * epsilon + 1
    while high > low * (1 + 1e-7):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _epsilon(middle, delta) <= epsilon else (low, middle)
    return low


@contextlib.contextmanager
def _opendp() -> Iterator[Any]:
    """OpenDP with its "contrib" features, which are then left as the user had them."""
    try:
        import opendp.combinators
        import opendp.domains
        import opendp.measurements
        import opendp.metrics
        import opendp.mod
    except ImportError:
        raise SetupError(
            'Gaussian privacy needs OpenDP. Install the dp extra: pip install ".[dp]"'
        ) from None
    with _FEATURES_LOCK, contextlib.ExitStack() as stack:
        if "contrib" not in opendp.mod.GLOBAL_FEATURES:
            opendp.mod.enable_features("contrib")
            stack.callback(opendp.mod.disable_features, "contrib")
        yield opendp


def _is_a(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
