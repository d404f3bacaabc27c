"""Deadlines."""


class OutOfTime(BaseException):
    """Unwinds a round at the deadline. Like Ctrl-C it is no `Exception`, so that no handler on the way swallows it."""
