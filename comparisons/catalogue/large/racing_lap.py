"""A car's fastest flying lap of a 2 km circuit, with a small cost on quick steering and pedalling. SI units.

The car is a single-track model with Pacejka's tyres, load transfer and downforce. The distance along the
centre line takes the place of time.
"""

import math

import casadi as ca

import ocp

LAP = 2000
BENDS = ((0.012, 4, 0), (0.015, 6, 1), (0.01, 10, 2))  # amplitude, waves in a lap and phase of the curvature

MASS, YAW_INERTIA, G = 1200, 1800, 9.81
TO_FRONT, TO_REAR, HEIGHT = 1.3, 1.4, 0.35  # of the centre of mass
DRAG, FRONT_DOWNFORCE, REAR_DOWNFORCE = 0.5, 0.6, 0.8  # over the speed squared
FRICTION, TYRE_SHAPE, FRONT_STIFFNESS, REAR_STIFFNESS = 1.2, 1.5, 10, 12
FRONT_BRAKING = 0.6  # the front axle's share; the rear alone drives

STATE_RANGES = {
    "offset": (-4, 4),  # from the centre line
    "heading": (-0.7, 0.7),  # likewise
    "speed": (5, 90),
    "side_speed": (-8, 8),
    "yaw_rate": (-2, 2),
    "steer": (-0.5, 0.5),
    "pedal": (-2, 1),  # the force along the car, over its weight
}
CONTROL_RANGES = {"steer_rate": (-1, 1), "pedal_rate": (-5, 5)}
CAUTIOUS_SPEED = 15


def problem(power: float = 250e3) -> ocp.Problem:
    p = ocp.Problem("racing-lap", final_time=LAP)
    x = ca.vcat([p.state(name, lower=low, upper=high) for name, (low, high) in STATE_RANGES.items()])
    u = ca.vcat([p.control(name, lower=low, upper=high) for name, (low, high) in CONTROL_RANGES.items()])

    slopes, cost, usage = car(x, u, curvature(p.t), p.parameter("power", power))
    p.dynamics(x, slopes)
    p.subject_to(usage <= 1, "grip and power")
    p.subject_to(p.final(x) == p.initial(x), "flying lap")
    p.minimize(p.integral(cost))
    p.guess(dict.fromkeys(STATE_RANGES, 0) | {"speed": CAUTIOUS_SPEED})
    return p


def curvature(distance: ca.SX) -> ca.SX:
    """Return the curvature of the centre line, which turns once in a lap."""
    around = 2 * math.pi * distance / LAP
    return 2 * math.pi / LAP + sum(size * ca.sin(waves * around + phase) for size, waves, phase in BENDS)


def car(x: ca.SX, u: ca.SX, bend: ca.SX, power: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the slopes and the cost by distance, and the use made of each axle's grip and of power."""
    offset, heading, speed, side_speed, yaw_rate, steer, pedal = ca.vertsplit(x)
    steer_rate, pedal_rate = ca.vertsplit(u)

    weight, wheelbase = MASS * G, TO_FRONT + TO_REAR
    push = pedal * weight
    front_grip = FRICTION * ((weight * TO_REAR - push * HEIGHT) / wheelbase + FRONT_DOWNFORCE * speed**2)
    rear_grip = FRICTION * ((weight * TO_FRONT + push * HEIGHT) / wheelbase + REAR_DOWNFORCE * speed**2)

    # Each tyre's force, along its wheel and across it.
    braking = (1 - ca.tanh(pedal / 0.05)) / 2  # a smooth step
    front_along = FRONT_BRAKING * braking * push
    rear_along = push - front_along
    front_slip = steer - ca.atan((side_speed + TO_FRONT * yaw_rate) / speed)
    rear_slip = -ca.atan((side_speed - TO_REAR * yaw_rate) / speed)
    front_across = front_grip * ca.sin(TYRE_SHAPE * ca.atan(FRONT_STIFFNESS * front_slip))
    rear_across = rear_grip * ca.sin(TYRE_SHAPE * ca.atan(REAR_STIFFNESS * rear_slip))

    front_forward = front_along * ca.cos(steer) - front_across * ca.sin(steer)
    front_sideways = front_along * ca.sin(steer) + front_across * ca.cos(steer)
    pace = (1 - offset * bend) / (speed * ca.cos(heading) - side_speed * ca.sin(heading))  # seconds a metre
    slopes = ca.vertcat(
        pace * (speed * ca.sin(heading) + side_speed * ca.cos(heading)),
        pace * yaw_rate - bend,
        pace * ((front_forward + rear_along - DRAG * speed**2) / MASS + side_speed * yaw_rate),
        pace * ((front_sideways + rear_across) / MASS - speed * yaw_rate),
        pace * (TO_FRONT * front_sideways - TO_REAR * rear_across) / YAW_INERTIA,
        pace * steer_rate,
        pace * pedal_rate,
    )
    usage = ca.vertcat(
        (front_along**2 + front_across**2) / front_grip**2,
        (rear_along**2 + rear_across**2) / rear_grip**2,
        push * speed / power,
    )
    return slopes, pace * (1 + 0.1 * steer_rate**2 + 0.002 * pedal_rate**2), usage
