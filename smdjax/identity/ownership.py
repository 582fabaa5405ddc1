"""Whose code something is: the user's, or that of Python, smdjax or an installed library."""

import builtins
import functools
import os
import platform
import site
import sys
import sysconfig
import types
from collections.abc import Mapping

_LIBRARY_FOLDERS = tuple(
    folder + os.sep
    for folder in (
        os.path.dirname(os.path.dirname(__file__)),
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
    )
)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
# The flag of a class that was made by a class statement, and not written in C.
_HEAP_TYPE = 1 << 9


@functools.lru_cache(maxsize=4096)
def is_users_file(path: str) -> bool:
    """Whether a file belongs to neither Python, smdjax nor an installed package."""
    installed = path.startswith(("<frozen", *_LIBRARY_FOLDERS))
    return not installed and _PACKAGE_FOLDERS.isdisjoint(path.split(os.sep))


def is_users(thing: object) -> bool:
    """Whether something is a function, a module or a class that the user wrote."""
    if isinstance(thing, types.FunctionType):
        return _is_users_namespace(thing.__globals__)
    if isinstance(thing, types.ModuleType):
        return _is_users_namespace(vars(thing))
    if not isinstance(thing, type) or not thing.__flags__ & _HEAP_TYPE:
        return False
    if thing.__module__ == "builtins":  # So is a class that `exec` made in an empty namespace.
        return not hasattr(builtins, thing.__name__)
    module = sys.modules.get(thing.__module__)
    if module is None:
        return package_of(thing) not in sys.modules
    return _is_users_namespace(vars(module))


def _is_users_namespace(names: Mapping[str, object]) -> bool:
    if names.get("__name__") == "__main__":
        return True
    spec = names.get("__spec__")
    folders = getattr(spec, "submodule_search_locations", None) or ()
    place = names.get("__file__") or next(iter(folders), None)
    return spec is None if place is None else is_users_file(str(place))


def package_of(thing: object) -> str:
    """The top-level package that defines a function, a class or an object's class."""
    if isinstance(thing, types.FunctionType):  # Its `__module__` may be that of what it wraps.
        module = thing.__globals__.get("__name__")
    else:
        module = (thing if isinstance(thing, type) else type(thing)).__module__
    return str(module).partition(".")[0]


def release_of(package: str) -> str:
    """A package and its version. One that states none, as Python's own, takes Python's."""
    version = getattr(sys.modules.get(package), "__dict__", {}).get("__version__")
    return f"{package} {version or platform.python_version()}"
