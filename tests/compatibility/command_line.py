"""Every command's flags and arguments, as the parser itself holds them."""

import math

import typer

from rackmsr_cli.main import build


def describe(app=None):
    """By command, then by each spelling of a flag or by an argument's position."""
    return dict(_commands("rackmsr", typer.main.get_command(app or build()), []))


def breaks(released, current):
    found = []
    for command, before in released.items():
        if (after := current.get(command)) is None:
            found.append(f"{command}: was removed")
            continue
        for name, old in before.items():
            changes = _changes(old, after[name]) if name in after else ["was removed"]
            found += [f"{command} {name}: {change}" for change in changes]
        for name, new in after.items():
            if new.get("required") and not before.get(name, {}).get("required"):
                found.append(f"{command} {name}: is now required")
    return found


def _commands(path, command, helps):
    helps = command.context_settings.get("help_option_names", helps)
    entries = {name: {"type": "help"} for name in helps}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            entries[f"argument {arguments.index(each) + 1}"] = _entry(each)
        else:
            entries |= {name: _entry(each) for name in each.opts}
            entries |= {name: _entry(each) | {"negates": True} for name in each.secondary_opts}
    yield path, entries
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{path} {name}", inner, helps)


def _entry(parameter):
    kind = parameter.type
    entry = {
        "type": "flag" if getattr(parameter, "is_flag", False) else kind.name.removesuffix(" range"),
        "default": getattr(parameter.default, "value", parameter.default),
        "required": parameter.required or None,
        "repeats": parameter.multiple or parameter.nargs == -1 or None,
        "variable": parameter.envvar,
        "choices": list(getattr(kind, "choices", ())) or None,
        "min": getattr(kind, "min", None),
        "max": getattr(kind, "max", None),
    }
    return {name: value for name, value in entry.items() if value is not None}


def _changes(old, new):
    """A parameter may come to accept more: another choice, a wider range, a variable, repetition."""
    holds = {
        **{name: old.get(name) == new.get(name) for name in ("type", "negates")},
        **{name: name not in old or old[name] == new.get(name) for name in ("repeats", "variable")},
        "default": old.get("required") or old.get("default") == new.get("default"),
        "choices": set(old.get("choices", ())) <= set(new.get("choices", ())),
        "min": new.get("min", -math.inf) <= old.get("min", -math.inf),
        "max": new.get("max", math.inf) >= old.get("max", math.inf),
    }
    return [f"{name} was {old.get(name)}, is {new.get(name)}" for name, kept in holds.items() if not kept]
