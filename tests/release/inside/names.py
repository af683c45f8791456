"""Print every public name, method and attribute, with the signatures of those that have one."""

import dataclasses
import inspect
import json

import dcg_net
from dcg_net import apps

PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__"}

# Attributes that __init__ sets show only on an instance.
INSTANCES = [
    dcg_net.Block([0], [[1.0]], [1.0]),
    dcg_net.SwarmError("lost"),
    apps.QP(B=[[1.0]], A=[[1.0]]),
    apps.NLP(x0=[0.0], cost=sum, gradient=abs, A=[[1.0]]),
]
if hasattr(dcg_net, "StepMissed"):  # since the second release
    INSTANCES.append(dcg_net.StepMissed("late"))


def describe(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):  # no function, or a built-in one
        return {}
    return {
        "coroutine": inspect.iscoroutinefunction(thing),
        "parameters": [
            {
                "name": p.name,
                "kind": p.kind.name,
                "default": None if p.default is p.empty else repr(p.default),
            }
            for p in parameters
        ],
    }


def members(kind):
    names = set(dir(kind)).union(*(vars(one) for one in INSTANCES if type(one) is kind))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def public_names():
    for module in (dcg_net, apps):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, describe(thing)
            if inspect.isclass(thing):
                for member in members(thing):
                    yield f"{path}.{member}", describe(getattr(thing, member, None))
                for base in thing.__mro__[1:]:
                    if base.__module__ == "builtins" or base.__name__ in module.__all__:
                        yield f"{path} as a {base.__name__}", {}
    if hasattr(dcg_net, "__version__"):
        yield "dcg_net.__version__", {}


if __name__ == "__main__":
    print(json.dumps(dict(public_names())))
