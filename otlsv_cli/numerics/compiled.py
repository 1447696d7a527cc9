"""Import a library's extension module without the packages above it."""

import sys
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any


def library_folder(library: str) -> Path:
    spec = find_spec(library)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"No module named {library!r}", name=library)
    return Path(spec.origin).parent


def compiled_module(name: str) -> Any:
    """Its package, if imported later, uses the same copy: some cannot be loaded twice."""
    if name not in sys.modules:
        library, *packages, _ = name.split(".")
        spec = PathFinder.find_spec(name, [str(library_folder(library).joinpath(*packages))])
        if spec is None or not isinstance(spec.loader, ExtensionFileLoader):
            raise ModuleNotFoundError(f"No extension module named {name!r}", name=name)
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]


def scipy_part(name: str) -> Any:
    import scipy  # which on some systems says where its shared libraries are

    return compiled_module(f"{scipy.__name__}.{name}")
