"""Carries what an objective tells its own operator into the processes that evaluate it."""

import logging

log = logging.getLogger("fedopt.objectives")


def objective_log_level() -> int:
    """Children are as silent as this process: they log only if its logging is set up."""
    logger: logging.Logger | None = log
    while logger is not None:
        if any(not isinstance(handler, logging.NullHandler) for handler in logger.handlers):
            return log.getEffectiveLevel()
        logger = logger.parent
    return logging.CRITICAL


def show_objective_logs(level: int, prefix: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(prefix.replace("%", "%%") + "%(message)s"))
    log.addHandler(handler)
    log.setLevel(level)
