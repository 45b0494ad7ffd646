"""A penalty's arguments as nested parameters, such as `penalty__strength`."""

import inspect
from typing import Any

from jaxprox.penalties.base import Penalty


def of(penalty: Any) -> dict[str, Any]:
    """At any depth. There are none unless it keeps each argument under that argument's name."""
    found = _arguments(penalty)
    inner = {f"{name}__{key}": v for name, a in found.items() for key, v in of(a).items()}
    return found | inner


def replaced(penalty: Any, path: str, value: Any) -> Penalty:
    """A new penalty, since they are immutable."""
    (name, _, rest), arguments = path.partition("__"), _arguments(penalty)
    if name not in arguments:
        raise ValueError(f"{penalty!r} has no parameter {name!r}; choose from {list(of(penalty))}.")
    arguments[name] = replaced(arguments[name], rest, value) if rest else value
    return type(penalty)(**arguments)


def _arguments(penalty: Any) -> dict[str, Any]:
    if not isinstance(penalty, Penalty):
        return {}
    names = list(inspect.signature(type(penalty)).parameters)
    known = all(hasattr(penalty, name) for name in names)
    return {name: getattr(penalty, name) for name in names} if known else {}
