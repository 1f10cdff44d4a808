"""A scenario stated as an optimal control problem, with the public modelling calls."""
