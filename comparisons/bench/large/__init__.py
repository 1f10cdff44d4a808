"""Models of real size: against plain CasADi, and as they grow."""
