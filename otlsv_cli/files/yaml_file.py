"""Safe YAML loading that remembers the line of each key."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from otlsv_cli.errors import InputError
from otlsv_cli.files.text import read_text

KeyPath = Sequence[str | int]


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


# YAML 1.1 takes 1e-6 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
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
            pairs = node.value if isinstance(node, yaml.MappingNode) else []
            found = [(key, value) for key, value in pairs if key.value == str(wanted)]
            if not found:
                break
            key, node = found[0]
            place = f"{self.name}, line {key.start_mark.line + 1}"
        return place


def read_yaml(path: Path) -> Document:
    text = read_text(path)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        data = None if root is None else loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: not valid YAML: {error.problem}. "
            "Write each key once, as `key: value`, indented with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{path}: not a YAML config. Pass a text file of `key: value`.") from None
    return Document(str(path), data, root)
