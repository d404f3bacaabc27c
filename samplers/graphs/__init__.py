"""A function as a traced graph: affine maps between a few kinds of atom, with their shapes and relaxations."""
