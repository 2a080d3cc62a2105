"""Evenly scattered points that are the same on every run, whatever the libraries' versions."""

import numpy as np

from fedopt.support.arrays import Floats


def scatter(count: int, size: int) -> Floats:
    """`count` points of the unit cube: a Kronecker sequence on square roots of primes."""
    primes: list[int] = []
    number = 2
    while len(primes) < size:
        if all(number % prime for prime in primes):
            primes.append(number)
        number += 1
    return np.array([(0.5 + index * np.sqrt(primes)) % 1.0 for index in range(1, count + 1)])
