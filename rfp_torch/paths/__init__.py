"""The central path of a graph: primal-dual Newton steps, and the bounds that their multipliers give."""
