"""The fastest drive over a tabulated road on a budget of energy, with the gear ratio left to choose."""

import casadi as ca

import ocp

gradient = ca.interpolant(
    "gradient", "bspline", [[-50, 0, 100, 200, 300, 400, 450]], [0, 0, 0.05, 0, -0.04, 0, 0]
)

problem = ocp.Problem("hilly-road", final_time=ocp.Free(lower=10, upper=120, guess=40))
budget = problem.parameter("budget", 400)
gear = problem.variable("gear", lower=0.5, upper=3, guess=1)

s = problem.state("s", initial=0, final=400)
v = problem.state("v", initial=0, final=0)
current = problem.control("current", lower=-2, upper=2)

problem.dynamics(s, v)
problem.dynamics(v, gear * current - 9.81 * gradient(s) - 0.02 * gear**2 * v)

heat = problem.integral(10 * current**2)
problem.subject_to(heat <= budget, "energy budget")
problem.minimize(problem.final_time)
problem.output("heat", heat)

if __name__ == "__main__":
    solution = ocp.solve(problem)
    print("time:", solution.final_time)
    print("gear:", solution["gear"])
    print("heat:", solution.outputs["heat"])
