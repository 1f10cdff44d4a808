"""Receding-horizon control of a cart-pole: the plant, the problem, and the study that times each step."""
