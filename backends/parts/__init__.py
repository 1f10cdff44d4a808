"""Parts of a problem that are coupled only at their ends, such as spacecraft, each on a mesh of its own.

On a shared mesh every part has a break at every other's switches, so the work grows as their number squared.
"""
