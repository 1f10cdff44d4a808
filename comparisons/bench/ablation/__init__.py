"""What each mechanism of the solver is worth."""
