"""A solved mission as files that people read and other software flies."""
