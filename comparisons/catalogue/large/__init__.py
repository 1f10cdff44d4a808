"""Models of the size that engineers bring, which take longer to solve than the other entries."""
