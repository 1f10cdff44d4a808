"""What is done with answers: the catalogue, cross-validation, sweeps and benchmarks."""
