"""Stands in for your program: a heat pipe's annual cost, with made-up prices."""

import json
import math
import sys

KWH_PER_WATT_YEAR = 8.76


def annual_cost(diameter, insulation, metres, flow, kelvin_above_ground, heat_price):
    speed = flow / (math.pi * diameter**2 / 4)
    friction = 0.316 * (speed * diameter / 4e-7) ** -0.25  # Blasius's formula.
    pump_watts = friction / diameter * 1000 * speed**2 / 2 * flow / 0.7
    lost_watts = 2 * math.pi * 0.03 * kelvin_above_ground / math.log(1 + 2 * insulation / diameter)
    capital = 120 * diameter + 40 * math.pi * insulation * (diameter + insulation)
    return metres * (capital + KWH_PER_WATT_YEAR * (0.2 * pump_watts + heat_price * lost_watts))


if __name__ == "__main__":
    with open(sys.argv[1]) as site:
        print("annual cost =", annual_cost(**json.load(sys.stdin), **json.load(site)))
