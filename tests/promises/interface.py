"""The public names and signatures. As a script, it prints those of the geogam that it finds."""

import importlib
import inspect
import json

MODULES = ("geogam", "geogam.datasets", "geogam.sklearn", "geogam.terms")


def _parameters(value):
    """The name, kind and default of each; None for what is not called, or does not say."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in parameters
    ]


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("geogam")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def describe():
    """Each exported name, and each member of an exported class, with its parameters."""
    found = {}
    for module_name in MODULES:
        try:
            module = importlib.import_module(module_name)
        except ModuleNotFoundError as error:
            if error.name != module_name:
                raise
            continue
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module_name}.{name}"] = _parameters(value)
            for member in _members(value) if inspect.isclass(value) else []:
                found[f"{module_name}.{name}.{member}"] = _parameters(getattr(value, member, None))
    return found


def breaks(old, new):
    """How a call that the `old` description allows could fail, or mean something else."""
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif before is not None:
            yield from (f"{name}: {fault}" for fault in _signature_breaks(before, new[name]))


def _signature_breaks(before, after):
    if after is None:
        yield "it cannot be called"
        return
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(after)}
    for place, (name, kind, default) in enumerate(before):
        if kind.startswith("VAR_"):
            if kind not in [own for _, own, _ in after]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} was {default}, and is {now[name][2]}"
    known = [name for name, *_ in before]
    for name, kind, default in after:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and has no default"


if __name__ == "__main__":
    print(json.dumps(describe()))
