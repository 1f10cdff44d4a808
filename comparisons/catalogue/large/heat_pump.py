"""A heat pump keeps a house warm through a winter's week at the least cost, with prices that change hourly.

Hours, kilowatts and degrees Celsius. The weather and the prices are made up, with seeded noise.
"""

import casadi as ca
import numpy as np

import ocp

HOURS = np.arange(7 * 24 + 1)
ROOM_CAPACITY, WALL_CAPACITY, WATER_CAPACITY = 1, 15, 2.5  # kWh a degree
FLOOR, INNER_WALL, OUTER_WALL, WINDOWS = 0.5, 1.2, 0.15, 0.08  # kW a degree
CARNOT_SHARE = 0.45
EXCHANGER_DROP = 5  # degrees, at the condenser and at the evaporator
INITIAL = {"room": 20, "wall": 18, "water": 28}
MAX_ROOM, MAX_WATER = 24, 45


def problem(max_power: float = 3) -> ocp.Problem:
    p = ocp.Problem("heat-pump", final_time=float(HOURS[-1]))
    data = forecast()
    outside, sun = (p.signal(name, HOURS, data[name]) for name in ("outside", "sun"))
    price, comfort = (p.signal(name, HOURS, data[name], kind="hold") for name in ("price", "comfort"))

    room = p.state("room", initial=INITIAL["room"], upper=MAX_ROOM)
    wall = p.state("wall", initial=INITIAL["wall"])
    water = p.state("water", initial=INITIAL["water"], upper=MAX_WATER)  # in the floor
    power = p.control("power", lower=0, upper=p.parameter("max_power", max_power))
    shortfall = p.control("shortfall", lower=0)  # of the room's temperature

    p.dynamics(ca.vertcat(room, wall, water), rates(room, wall, water, power, outside, sun))
    p.subject_to(room + shortfall >= comfort, "comfort")
    p.minimize(p.integral(running_cost(power, shortfall, price)))
    return p


def rates(room: ca.SX, wall: ca.SX, water: ca.SX, power: ca.SX, outside: ca.SX, sun: ca.SX) -> ca.SX:
    """Return how fast the room, the wall and the water warm."""
    condenser, evaporator = water + EXCHANGER_DROP, outside - EXCHANGER_DROP
    pumped = power * CARNOT_SHARE * (condenser + 273) / (condenser - evaporator)
    from_floor, into_wall = FLOOR * (water - room), INNER_WALL * (room - wall)
    return ca.vertcat(
        (from_floor + sun - into_wall - WINDOWS * (room - outside)) / ROOM_CAPACITY,
        (into_wall - OUTER_WALL * (wall - outside)) / WALL_CAPACITY,
        (pumped - from_floor) / WATER_CAPACITY,
    )


def running_cost(power: ca.SX, shortfall: ca.SX, price: ca.SX) -> ca.SX:
    """Return the cost of an hour's electricity and discomfort."""
    return price * power + shortfall + shortfall**2


def forecast() -> dict[str, np.ndarray]:
    """Return each hour's outside temperature, sunshine, price and least comfortable temperature."""
    weather_noise, price_noise = np.random.default_rng(1).standard_normal((2, len(HOURS)))

    def wave(period: float, rising_at: float) -> np.ndarray:
        return np.sin(2 * np.pi * (HOURS - rising_at) / period)

    is_day = np.isin(HOURS % 24, range(7, 22))
    return {
        "outside": 2 + 4 * wave(24, 9) + 3 * np.sin(HOURS / 30) + 0.4 * weather_noise,
        "sun": 1.5 * wave(24, 6).clip(0) ** 2,
        "price": 0.25 + 0.1 * wave(12, 4) + 0.03 * price_noise,
        "comfort": np.where(is_day, 20.0, 17.0),
    }
