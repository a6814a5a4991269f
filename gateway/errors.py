"""Expected failures. The command line prints them as one message, without a traceback."""


class HeartgateError(Exception):
    """Something failed while running."""

    exit_status = 1


class InputError(HeartgateError):
    """Bad arguments, configuration or input file."""

    exit_status = 2
