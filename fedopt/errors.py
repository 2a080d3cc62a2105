"""The errors that fedopt raises on purpose. Each message names the cause and the fix."""


class FedoptError(Exception):
    """A run could not start or go on."""

    exit_code = 1


class SetupError(FedoptError, ValueError):
    """An argument, a setting or a file is wrong."""

    exit_code = 2


class LinkError(FedoptError):
    """The other side cannot be reached, or does not accept our key or version."""

    exit_code = 3


class RefusalError(FedoptError):
    """A party will not take part, or will not answer."""

    exit_code = 4


class StateError(FedoptError):
    """Stored state is in use, cannot be written, or belongs to something else."""

    exit_code = 5


class ObjectiveError(FedoptError):
    """An objective raised, or returned something that is not a value."""

    exit_code = 6
