"""A quadrotor flies from a hover through four gates in the least time; each leg is a phase. SI units."""

import math

import casadi as ca
import numpy as np

import ocp

MASS = 0.85
INERTIA = ca.DM([2.5e-3, 2.1e-3, 4.3e-3])
LEVER = 0.15 / math.sqrt(2)  # of each rotor about the roll and pitch axes
YAW_LEVER = 0.022  # a rotor's drag torque over its thrust
MIXER = ca.diag([LEVER, LEVER, YAW_LEVER]) @ ca.DM([[1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
DRAG = 0.3  # deceleration over speed
GRAVITY = ca.DM([0, 0, -9.81])
MAX_BODY_RATE = 10
HOVER_THRUST = 2.1
LEVEL = (1, 0, 0, 0)

START = np.array([0, 0, 1])
GATES = np.array([[5, 2, 2], [9, -3, 1], [4, -7, 3], [-1, -4, 1.5]])


def problem(max_thrust: float = 7, gate_radius: float = 0.3) -> ocp.Problem:
    p = ocp.Problem("racing-drone")
    radius = p.parameter("gate_radius", gate_radius)

    position = p.state("position", 3, initial=START)
    velocity = p.state("velocity", 3, initial=0)
    attitude = p.state("attitude", 4, initial=LEVEL)  # a quaternion, with its scalar first
    body_rate = p.state("body_rate", 3, initial=0, lower=-MAX_BODY_RATE, upper=MAX_BODY_RATE)
    thrust = p.control("thrust", 4, lower=0, upper=p.parameter("max_thrust", max_thrust))
    p.dynamics(
        ca.vertcat(position, velocity, attitude, body_rate), rates(velocity, attitude, body_rate, thrust)
    )

    guess = {"velocity": 0, "attitude": LEVEL, "body_rate": 0, "thrust": HOVER_THRUST}
    for number, (last, gate) in enumerate(zip([START, *GATES], GATES, strict=False), 1):
        leg = p.phase(f"leg{number}", ocp.Free(0.1, 5, guess=1))
        p.subject_to(ca.sumsqr(leg.final(position) - gate) <= radius**2, f"gate {number}")
        guess[f"leg{number}.position"] = [last, gate]
    p.minimize(p.final_time)
    p.guess(guess)
    return p


def rates(velocity: ca.SX, attitude: ca.SX, body_rate: ca.SX, thrust: ca.SX) -> ca.SX:
    """Return the derivatives of the position, the velocity, the attitude and the body rate."""
    w, x, y, z = ca.vertsplit(attitude)
    rotor_axis = ca.vertcat(2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x**2 + y**2))
    acceleration = ca.sum1(thrust) / MASS * rotor_axis + GRAVITY - DRAG * velocity
    vector = attitude[1:]
    turning = ca.vertcat(-ca.dot(vector, body_rate), w * body_rate + ca.cross(vector, body_rate)) / 2
    moment = MIXER @ thrust - ca.cross(body_rate, INERTIA * body_rate)
    return ca.vertcat(velocity, acceleration, turning, moment / INERTIA)
