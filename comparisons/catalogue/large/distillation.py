"""A distillation column keeps its products pure after its feed turns richer: 82 states, and stiff.

The plant is Skogestad's column A, with proportional control of both levels. Its 41 stages are counted from
the reboiler to the condenser. Kilomoles and minutes; a fraction is that of the light component in the liquid.
"""

import casadi as ca
import numpy as np

import ocp

STAGES, FEED_STAGE = 41, 20
VOLATILITY = 1.5
LIQUID_LAG = 0.063
LEVEL_GAIN = 10
MIN_HOLDUP = 0.1

# The steady state before the change.
FEED, FEED_FRACTION = 1, 0.5
REFLUX, BOILUP = 2.70629, 3.20629
PRODUCT, HOLDUP = 0.5, 0.5  # the flow at either end, and the liquid on each stage

REFLUX_RANGE, BOILUP_RANGE = (2, 3.2), (2.5, 3.6)
TOP_TARGET, BOTTOM_TARGET = 0.995, 0.01
PURITY_WEIGHT = 1e4


def problem(tf: float = 200, feed_fraction: float = 0.6) -> ocp.Problem:
    p = ocp.Problem("distillation")
    p.final_time = p.parameter("tf", tf)
    richer = p.parameter("feed_fraction", feed_fraction)

    fraction = p.state("fraction", STAGES, initial=steady_fractions(), lower=0, upper=1)
    holdup = p.state("holdup", STAGES, initial=HOLDUP, lower=MIN_HOLDUP)
    reflux = p.control("reflux", lower=REFLUX_RANGE[0], upper=REFLUX_RANGE[1])
    boilup = p.control("boilup", lower=BOILUP_RANGE[0], upper=BOILUP_RANGE[1])

    p.dynamics(ca.vertcat(fraction, holdup), rates(fraction, holdup, reflux, boilup, richer))
    p.minimize(p.integral(running_cost(fraction, reflux, boilup)))
    p.output("top", fraction[-1])
    p.output("bottom", fraction[0])
    return p


def rates(fraction: ca.SX, holdup: ca.SX, reflux: ca.SX, boilup: ca.SX, feed_fraction: ca.SX) -> ca.SX:
    """Return the derivatives of the fractions and the holdups, from each stage's balances."""
    total, light = ca.SX.zeros(STAGES), ca.SX.zeros(STAGES)  # net inflows
    total[FEED_STAGE], light[FEED_STAGE] = FEED, FEED * feed_fraction

    for above in range(1, STAGES):
        below = above - 1
        steady_liquid = REFLUX + FEED * (above <= FEED_STAGE)
        liquid = reflux if above == STAGES - 1 else steady_liquid + (holdup[above] - HOLDUP) / LIQUID_LAG
        in_vapour = VOLATILITY * fraction[below] / (1 + (VOLATILITY - 1) * fraction[below])
        falling = (total, liquid - boilup), (light, liquid * fraction[above] - boilup * in_vapour)
        for inflow, flow in falling:
            inflow[below] += flow
            inflow[above] -= flow

    for end in (0, STAGES - 1):
        drawn = PRODUCT + LEVEL_GAIN * (holdup[end] - HOLDUP)
        total[end] -= drawn
        light[end] -= drawn * fraction[end]
    return ca.vertcat((light - fraction * total) / holdup, total)


def running_cost(fraction: ca.SX, reflux: ca.SX, boilup: ca.SX) -> ca.SX:
    """Return the cost of products that miss their targets, and of unusual flows."""
    impurity = (fraction[-1] - TOP_TARGET) ** 2 + (fraction[0] - BOTTOM_TARGET) ** 2
    return PURITY_WEIGHT * impurity + (reflux - REFLUX) ** 2 + (boilup - BOILUP) ** 2


def steady_fractions() -> np.ndarray:
    """Return the fractions at which the column rests before the change, by Newton's method."""
    fraction = ca.SX.sym("fraction", STAGES)
    drift = rates(fraction, np.full(STAGES, HOLDUP), REFLUX, BOILUP, FEED_FRACTION)[:STAGES]
    root = ca.rootfinder("steady", "newton", {"x": fraction, "g": drift}, {"abstol": 1e-14})
    return root(x0=np.linspace(0.01, 0.99, STAGES))["x"].full().ravel()
