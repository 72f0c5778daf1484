"""The failures that users are told about in a few lines, without a traceback."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the fix. Exit status 2."""


class VictimError(RuntimeError):
    """The victim stopped answering. The run can be resumed. Exit status 3."""
