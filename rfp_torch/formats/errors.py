"""What every reader raises."""


class FormatError(ValueError):
    """A file is broken, ambiguous, too large, or not what it should be. The message names the file and the line."""
