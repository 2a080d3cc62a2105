"""The `fedopt` command."""

import contextlib
import importlib
import json
import sys
import traceback
from collections.abc import Sequence

from fedopt.cli.arguments import build_parser
from fedopt.cli.terminal import (
    Outcome,
    StoppedError,
    jsonable,
    prepare_streams,
    reserve_stdout,
    show,
    showing_logs,
    stop_on_signals,
)
from fedopt.errors import FedoptError, ObjectiveError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    module, function = arguments.pop("handler").split(":")
    as_json, quiet = arguments.pop("json"), arguments.pop("quiet")
    prepare_streams()
    problem, stdout = "", reserve_stdout() if argv is None else sys.stdout
    try:
        # Only the result goes to stdout, whatever an objective prints.
        with stop_on_signals(), showing_logs(quiet), contextlib.redirect_stdout(sys.stderr):
            handler = getattr(importlib.import_module(f"fedopt.cli.{module}"), function)
            outcome: Outcome = handler(**arguments)
    except FedoptError as error:
        if isinstance(error, ObjectiveError) and error.__cause__:
            traceback.print_exception(error.__cause__)
        problem, code = str(error), error.exit_code
    except StoppedError as stop:
        problem, code = "stopped. The same command resumes a coordinator or a party.", stop.code
    if problem:
        show(f"fedopt: {problem}", sys.stderr)
        outcome = Outcome("", {"error": problem, "exit_code": code}, code)
    if as_json:
        show(json.dumps(jsonable(outcome.data), indent=2), stdout)
    elif outcome.text:
        show(outcome.text, stdout)
    return outcome.code
