"""What a kernel's target is made from: energies, potentials, and the test of their convexity."""
