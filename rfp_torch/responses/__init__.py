"""Finding a player's best response. Bounding it is the job of `certificates`."""
