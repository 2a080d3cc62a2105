"""Lists the public surface of the installed fedopt, one fact a line. Run it to record a release."""

import argparse
import dataclasses
import enum
import inspect

import fedopt
from fedopt.cli.arguments import build_parser


def surface():
    for name in fedopt.__all__:
        yield from _of_name(name, getattr(fedopt, name))
    yield from _of_command("fedopt", build_parser())


def _of_name(name, thing):
    yield name
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif isinstance(thing, type) and issubclass(thing, Exception):
        yield f"{name} exits with {thing.exit_code}"
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-3])
    else:
        yield from _of_signature(name, thing)
        if isinstance(thing, type):
            yield from _of_members(name, thing)


def _of_members(name, cls):
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls))
    for member, value in inspect.getmembers(cls):
        if not member.startswith("_") and isinstance(value, property):
            yield f"{name}.{member}"
        elif not member.startswith("_") and inspect.isfunction(value):
            yield from _of_signature(f"{name}.{member}", value)


def _of_signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    yield f"{name}() needs {[p.name for p in named if p.default is p.empty]}"
    for place, p in enumerate(named):
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}({p.name}) is argument {place}"
        if p.default is not p.empty:
            plain = isinstance(p.default, int | float | str | tuple | None)
            yield f"{name}({p.name}={repr(p.default) if plain else type(p.default).__name__})"


def _of_command(words, parser):
    yield words
    places = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                yield from _of_command(f"{words} {word}", command)
            continue
        for flag in action.option_strings or [f"argument {places.index(action)}"]:
            yield f"{words} {flag} takes {action.nargs}, default {action.default}"


if __name__ == "__main__":
    print("\n".join(dict.fromkeys(surface())))
