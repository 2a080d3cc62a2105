"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

import fedopt

_EXIT_CODES = """\
exit codes:
  0  done                                   5  state is in use, unwritable or another run's
  1  an unexpected error                    6  an objective failed
  2  a wrong argument, setting or file      7  the run ended without converging
  3  no link: address, key or version       8  the deadline passed (resumable)
  4  a party refused                        130, 143  Ctrl-C, SIGTERM (resumable)"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fedopt",
        description="Minimise a sum of objectives that no party will show. Try: fedopt demo",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fedopt {fedopt.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    _command(commands, "demo", "demo:demo", "Run three power plants' dispatch on this machine.")
    _add_setup_commands(commands)
    _add_run_commands(commands)
    _add_review_commands(commands)
    return parser


def _add_setup_commands(commands: Any) -> None:
    summary = "Write commented starter files, and a key."
    init = commands.add_parser("init", help=summary, description=summary)
    roles = init.add_subparsers(metavar="ROLE", required=True)
    study = _command(roles, "study", "setup:init_study", "Write study.toml and coordinator.key.")
    study.add_argument(
        "--address",
        default="127.0.0.1:7460",
        metavar="HOST:PORT",
        help="where the parties will reach the coordinator (default: %(default)s)",
    )
    study.add_argument("--formula", help='start from a regression, such as "sick ~ age + sex"')
    study.add_argument("--loss", help="the formula's; default: logistic, or cox for Surv(...)")
    party = _command(
        roles, "party", "setup:init_party", "Write party.toml, party.key and objective.py."
    )
    party.add_argument("--table", metavar="FILE", help="this table, in place of objective.py")
    party.add_argument("name", help="the party's name on the roster")
    for role in (study, party):
        role.add_argument(
            "folder", type=Path, nargs="?", default=Path(), help="where to (default: here)"
        )

    key = _command(
        commands, "key", "setup:key", "Make a secret key if FILE is new; show its public key."
    )
    key.add_argument("file", type=Path, metavar="FILE", help="never overwritten")

    add = _command(commands, "add", "setup:add", "Add parties to a study's roster.")
    add.add_argument("entries", nargs="+", metavar="NAME=KEY", help="a name and its public key")

    remove = _command(commands, "remove", "setup:remove", "Take parties off a study's roster.")
    remove.add_argument("names", nargs="+", metavar="NAME", help="as on the roster")
    for command in (add, remove):
        command.add_argument(
            "--study", type=Path, default="study.toml", help="default: %(default)s"
        )

    check = _command(
        commands, "check", "checking:check", "Check a set-up without spending any budget."
    )
    check.add_argument("file", type=Path, metavar="FILE", help="a study.toml or a party.toml")
    check.add_argument("--offline", action="store_true", help="leave the network out")
    check.add_argument("--no-evaluation", action="store_true", help="do not call the objective")
    _coordinator_flags(check)


def _add_run_commands(commands: Any) -> None:
    coordinator = _command(
        commands, "coordinator", "running:coordinator", "Run or resume a study as its coordinator."
    )
    _file_argument(coordinator, "study")
    _coordinator_flags(coordinator)
    coordinator.add_argument(
        "--journal", type=Path, metavar="FILE", help="default: state/STUDY.journal by the study"
    )
    coordinator.add_argument(
        "--deadline",
        type=float,
        metavar="SECONDS",
        help="then end with the best point so far; the same command resumes",
    )
    coordinator.add_argument(
        "--new-run",
        action="store_true",
        help="set the journal aside and start again; leave this off to resume",
    )
    coordinator.add_argument(
        "--from-best",
        action="store_true",
        help="as --new-run, but start from the best point so far",
    )

    party = _command(commands, "party", "running:party", "Take part in a run, or resume.")
    _file_argument(party, "party")
    party.add_argument(
        "--new-run",
        action="store_true",
        help="join another run although the last has ended, or the files have changed",
    )

    simulate = _command(
        commands,
        "simulate",
        "running:simulate",
        "Run a study's files on this machine, with throwaway keys and ledgers.",
    )
    _simulation_arguments(simulate)
    simulate.add_argument(
        "--journal", type=_output, metavar="FILE", help="keep the run, for a report"
    )
    for command in (coordinator, simulate):
        command.add_argument(
            "--csv", type=_output, metavar="FILE", help="write the estimates there too"
        )


def _add_review_commands(commands: Any) -> None:
    ledger = _command(
        commands, "ledger", "reviewing:ledger", "Show what a party spent, and on what."
    )
    _file_argument(ledger, "party")
    ledger.add_argument("--points", action="store_true", help="list the points that it answered")

    audit = _command(
        commands, "audit", "reviewing:audit", "Simulate a study and play its curious coordinator."
    )
    _simulation_arguments(audit)

    report = _command(
        commands, "report", "reviewing:report", "Write one HTML page on a finished or running run."
    )
    report.add_argument(
        "file",
        type=Path,
        nargs="?",
        default="study.toml",
        metavar="FILE",
        help="a journal, or the study whose default journal it is (default: %(default)s)",
    )
    report.add_argument(
        "-o", "--output", type=Path, default="report.html", help="default: %(default)s"
    )


def _command(commands: Any, name: str, handler: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # A later flag must not break a script that shortened an earlier one.
    )
    parser.set_defaults(handler=handler)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="log only warnings")
    return parser


def _file_argument(parser: argparse.ArgumentParser, role: str) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        default=f"{role}.toml",
        metavar=role.upper(),
        help="default: %(default)s",
    )


def _coordinator_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--key", type=Path, metavar="FILE", help="the coordinator's; default: coordinator.key"
    )
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="default: the study's port, on every interface"
    )


def _output(text: str) -> Path:
    """It is written after users' code has run, which may have changed the working folder."""
    return Path(text).absolute()


def _simulation_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="a study.toml")
    parser.add_argument("parties", type=Path, nargs="+", metavar="PARTY", help="each party's file")
    parser.add_argument("--seed", type=int, help="make the noise repeatable")
