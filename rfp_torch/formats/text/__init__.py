"""From bytes to lines, cells and numbers, for every reader."""
