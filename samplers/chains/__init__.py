"""Many chains together: the ensemble, annealing and warm-up."""
