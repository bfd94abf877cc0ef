"""The errors and warnings that users are meant to see."""


class InputError(ValueError):
    """A file or a setting cannot be used. The message names it and gives the cause."""


class ClusterError(RuntimeError):
    """The cluster could not be started or cannot do the work."""


class DataWarning(UserWarning):
    """The data can be used, but something in it limits the result."""
