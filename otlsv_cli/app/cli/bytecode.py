"""Keep the bytecode of dataclasses' methods between runs, as Python keeps that of modules.

`dataclasses` writes each method as text and compiles it on every import, which for our classes and
Pydantic's would be a fifth of a short run. Only the program does this, and never the library.
"""

import dataclasses
import marshal
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import MAGIC_NUMBER
from typing import Any

from otlsv_cli.numerics import cache

_ENTRY = f"dataclasses-{MAGIC_NUMBER.hex()}.kernel"
_MOST_KEPT = 3000  # several releases' worth


@contextmanager
def kept_bytecode() -> Iterator[None]:
    saved = cache.read(_ENTRY)
    earlier: dict[str, bytes] = marshal.loads(saved) if saved else {}
    used: dict[str, bytes] = {}

    def execute(text: Any, *scopes: Any, **more: Any) -> None:
        if isinstance(text, str):
            used[text] = earlier.get(text) or marshal.dumps(compile(text, "<string>", "exec"))
            text = marshal.loads(used[text])
        exec(text, *scopes, **more)

    vars(dataclasses)["exec"] = execute  # hides the built-in from that module alone
    try:
        yield
    finally:
        del vars(dataclasses)["exec"]
        if used.keys() - earlier.keys():
            cache.save(_ENTRY, marshal.dumps(earlier | used if len(earlier) < _MOST_KEPT else used))
