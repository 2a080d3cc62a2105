"""Carries what an objective tells its own operator into the processes that evaluate it."""

import contextlib
import logging
from collections.abc import Iterator

log = logging.getLogger("fedopt.objectives")


def objective_log_level() -> int:
    """Children are as silent as this process: they log only if its logging is set up."""
    logger: logging.Logger | None = log
    while logger is not None:
        if any(not isinstance(handler, logging.NullHandler) for handler in logger.handlers):
            return log.getEffectiveLevel()
        logger = logger.parent
    return logging.CRITICAL


@contextlib.contextmanager
def keeping_loggers() -> Iterator[None]:
    """`logging.config` turns off every logger that exists, and with ours a party's warnings."""
    names = [name for name in logging.root.manager.loggerDict if name.split(".")[0] == "fedopt"]
    enabled = [logger for logger in map(logging.getLogger, names) if not logger.disabled]
    try:
        yield
    finally:
        for logger in enabled:
            logger.disabled = False


def show_objective_logs(level: int, prefix: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(prefix.replace("%", "%%") + "%(message)s"))
    log.addHandler(handler)
    log.setLevel(level)
