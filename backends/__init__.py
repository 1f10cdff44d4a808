"""How a problem is solved: the convex, NLP and indirect backends, and what they share."""
