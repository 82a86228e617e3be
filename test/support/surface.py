"""The public surface of whichever release is imported. Run as a script, it prints that as JSON."""

import argparse
import enum
import inspect
import json
from importlib import import_module
from types import FunctionType, MethodType

import binocular_ego
from binocular_ego.cli.main import COMMANDS


def arguments_of(function):
    """In order; a star marks one that needs its keyword, and an equals sign one that has a default."""
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + name + "=" * (each.default is not each.empty)
        for name, each in inspect.signature(function).parameters.items()
    ]


def surface():
    calls, flags = {}, {}
    for name in binocular_ego.__all__:
        thing = getattr(binocular_ego, name)
        if inspect.isclass(thing) and issubclass(thing, (Exception, enum.Enum)):
            calls |= {name: [], **{f"{name}.{each}": [] for each in getattr(thing, "__members__", ())}}
            continue
        calls[name] = arguments_of(thing)
        for member, each in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") and isinstance(each, (FunctionType, MethodType, property)):
                calls[f"{name}.{member}"] = arguments_of(each) if callable(each) else []
    for command in COMMANDS:
        import_module(f"binocular_ego.cli.{command}").add_arguments(parser := argparse.ArgumentParser(add_help=False))
        flags[command] = {
            flag + "!" * action.required: [*map(str, action.choices or ())]
            for action in parser._actions
            for flag in action.option_strings
        }
    return {"calls": calls, "flags": flags}


if __name__ == "__main__":
    print(json.dumps(surface()))
