"""The crane from Python: read an answer, change a parameter, cross-validate, and keep the result."""

from crane import problem

import comparisons
import ocp

solution = ocp.solve(problem)
print("effort:", solution.objective)
print("load at 3 s:", solution.sample("load", 3.0))

slower = ocp.solve(problem, parameters={"tf": 7}, guess=solution)
print("effort in 7 s:", slower.objective)

comparison = comparisons.compare(problem)
print(comparison.message)

solution.save("crane.npz")
comparison.plot("swing", "a").savefig("crane.png")
