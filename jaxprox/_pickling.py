"""Keeps pickles loading when code moves. A pickle names the module of each class and function."""

import inspect
import sys
from collections.abc import Iterable
from types import ModuleType

MOVES = {
    "jaxprox.solvers.least_squares": "jaxprox.losses.least_squares",
    "jaxprox.solvers.losses": "jaxprox.losses.smooth",
    "jaxprox.solvers.splitting.transforms": "jaxprox.solvers.transforms",
    "jaxprox.solvers.recover": "jaxprox.recovery.recover",
}
"""Released modules that held a public name, and where that name is now."""


def keep_moved_modules() -> None:
    sys.modules.update({old: sys.modules[new] for old, new in MOVES.items()})
    # This module is still there, but has lost one of its two public names.
    vars(sys.modules["jaxprox.solvers.minimize"])["path"] = sys.modules["jaxprox.solvers.path"].path


def use_public_names(modules: Iterable[ModuleType]) -> None:
    """Makes each exported class pickle under the module that exports it."""
    for module in modules:
        for cls in filter(inspect.isclass, (getattr(module, name) for name in module.__all__)):
            cls.__module__ = module.__name__
            # doctest skips a method whose module is not that of its class.
            for method in filter(inspect.isfunction, vars(cls).values()):
                method.__module__ = module.__name__
