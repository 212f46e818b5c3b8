"""The errors that users are meant to read."""


class LqmeshError(Exception):
    """A failure with a message for the user."""

    exit_status = 1


class InputError(LqmeshError, ValueError):
    """Bad input: the message names the place and the cure."""

    exit_status = 2


class RunError(LqmeshError, RuntimeError):
    """A run, or a check of one, failed."""


class PlantFailure(Exception):
    """This agent cannot go on. The others can."""
