"""People's rankings, and the items' capacities."""
