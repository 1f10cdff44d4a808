"""Benchmarks. Every run has a fresh process, which may be a peer's own interpreter: import nothing here."""
