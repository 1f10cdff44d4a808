"""A form on its meshes, before scaling: the unknowns, the rows and their terms."""
