"""Errors meant for people. The command line prints them without a traceback."""


class RyuBftError(Exception):
    """Something failed; the message says what, and what to do about it."""

    exit_code = 1


class InputError(RyuBftError):
    """A file, flag or argument is wrong."""

    exit_code = 2


class RefusedError(RyuBftError):
    """The request was understood, and the answer is no."""

    exit_code = 3
