"""A crane moves its hanging load and leaves it still, with the least effort. SI units."""

import casadi as ca

import ocp

problem = ocp.Problem("crane")
problem.final_time = problem.parameter("tf", 6)
cable = problem.parameter("cable", 5)
max_swing = problem.parameter("max_swing", 0.5)

x = problem.state("x", initial=0, final=8)
v = problem.state("v", initial=0, final=0)
swing = problem.state("swing", initial=0, final=0, lower=-max_swing, upper=max_swing)
rate = problem.state("rate", initial=0, final=0)
a = problem.control("a", lower=-1.5, upper=1.5)

problem.dynamics(x, v)
problem.dynamics(v, a)
problem.dynamics(swing, rate)
problem.dynamics(rate, -(9.81 * ca.sin(swing) + a * ca.cos(swing)) / cable)

problem.minimize(problem.integral(a**2))
problem.output("load", x + cable * ca.sin(swing))
