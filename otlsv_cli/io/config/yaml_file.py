"""Safe YAML loading that remembers the line of each key."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from otlsv_cli.errors import InputError
from otlsv_cli.io.text import MEGABYTE, decode, read_bytes

MAX_CONFIG_BYTES = MEGABYTE
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 100
MAX_YAML_VALUES = 100_000  # with every alias written out

KeyPath = Sequence[str | int]

# Text copied from a web page has these where the syntax needs spaces.
_ODD_SPACES = re.compile(r"(?m)^[ \xa0\u3000]+|(?<=[:,])[ \xa0\u3000]+|[ \xa0]{1,8}(?=:|$)")
# PyYAML refuses these even in comments, where a legacy code page may leave them.
_UNPRINTABLE = re.compile(r"[\x7f-\x9f]")


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: dict[object, yaml.Node]) -> yaml.MappingNode:
        """Refuse a repeated key, whose first value PyYAML would silently forget."""
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} appears twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return node


# YAML 1.1 takes 1e-6 and -.005 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$"),
    "-+.0123456789",
)


def _number(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> object:
    """YAML 1.1 takes 17:30 for 1050, and 0700 for 448."""
    if ":" in node.value or re.fullmatch(r"[-+]?0\d+", node.value):
        return node.value
    is_int = node.tag.endswith("int")
    return loader.construct_yaml_int(node) if is_int else loader.construct_yaml_float(node)


def _boolean(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> object:
    """YAML 1.1 takes the tenor ON for true. As text, it is still true where a key is a switch."""
    return node.value if node.value.lower() in ("on", "off") else loader.construct_yaml_bool(node)


_Loader.add_constructor("tag:yaml.org,2002:bool", _boolean)
_Loader.add_constructor("tag:yaml.org,2002:int", _number)
_Loader.add_constructor("tag:yaml.org,2002:float", _number)
# Dates stay text, so that the schema can name the key of an impossible one.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


@dataclass(frozen=True)
class Document:
    name: str  # what messages call it
    data: object
    root: yaml.Node | None = None  # None where the data came from no file

    def place(self, keys: KeyPath) -> str:
        """Return the name, with the line of the deepest of these nested keys that is there."""
        node, place = self.root, self.name
        for wanted in keys:
            if isinstance(node, yaml.SequenceNode) and wanted in range(len(node.value)):
                node = node.value[int(wanted)]
                place = f"{self.name}, line {node.start_mark.line + 1}"
                continue
            pairs = node.value if isinstance(node, yaml.MappingNode) else []
            found = [(key, value) for key, value in pairs if key.value == str(wanted)]
            if not found:
                break
            key, node = found[0]
            place = f"{self.name}, line {key.start_mark.line + 1}"
        return place


def read_yaml(path: Path) -> Document:
    text = _UNPRINTABLE.sub("\ufffd", decode(read_bytes(path, MAX_CONFIG_BYTES), str(path)))
    text = _ODD_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
    try:
        _check_size(path, text)
        loader = _Loader(text)
        root = loader.get_single_node()
        data = None if root is None else loader.construct_document(root)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: not valid YAML: {error.problem}. "
            "Write each key once, as `key: value`, indented with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path}: not a YAML config. Pass a text file of `key: value`.") from None
    return Document(str(path), data, root)


def _check_size(path: Path, text: str) -> None:
    """Count the values that the text would expand to, without building any."""
    sizes: dict[str | None, int] = {}  # by anchor
    opened: list[tuple[str | None, int]] = []  # anchor, and the count at the start
    values = aliases = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            aliases += 1
            values += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = values - start
        else:
            values += 1
        for count, limit, what in (
            (len(opened), MAX_YAML_DEPTH, "levels of nesting"),
            (aliases, MAX_YAML_ALIASES, "aliases"),
            (values, MAX_YAML_VALUES, "values"),
        ):
            if count > limit:
                line = f", line {event.start_mark.line + 1}" if event.start_mark else ""
                raise InputError(
                    f"{path}{line}: over the limit of {limit:,} "
                    f"{what}. A config needs far fewer: write its keys out plainly."
                )
