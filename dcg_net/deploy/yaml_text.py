"""YAML for people to read, in which text stays text under both YAML 1.1 and 1.2."""

import re
from typing import Any

import yaml

MERGE: Any = object()
"""As a key, takes over the entries of the mapping that is its value."""

# PyYAML leaves `y` and `1e3` bare, which the Go parsers of Compose and Kubernetes then convert.
_BARE = re.compile(r"(?![yYnN]$)(-{0,2}[A-Za-z]|/)[\w./:=-]*", re.ASCII)


class Inline(list[Any]):
    """A list that is written on one line."""


class Anchored(dict[str, Any]):
    """A mapping that is written once, as `&name`, and referred to afterwards."""

    def __init__(self, name: str, entries: dict[str, Any]) -> None:
        super().__init__(entries)
        self.name = name


class _Dumper(yaml.SafeDumper):
    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def ignore_aliases(self, data: Any) -> bool:
        return not isinstance(data, Anchored)

    def generate_anchor(self, node: yaml.Node) -> str:
        return str(vars(node)["name"])

    def represent_data(self, data: Any) -> yaml.Node:
        if data is MERGE:
            return yaml.ScalarNode("tag:yaml.org,2002:merge", "<<")
        if isinstance(data, str):
            style = "|" if "\n" in data else None if _BARE.fullmatch(data) else '"'
            return yaml.ScalarNode("tag:yaml.org,2002:str", data, style=style)
        node = super().represent_data(data)
        if isinstance(data, Anchored):
            vars(node)["name"] = data.name
        return node


_Dumper.add_representer(Anchored, _Dumper.represent_dict)
_Dumper.add_representer(
    Inline, lambda dumper, words: dumper.represent_sequence("tag:yaml.org,2002:seq", words, True)
)


def yaml_text(heading: str, *documents: dict[str, Any]) -> str:
    comment = "".join(f"# {line}".rstrip() + "\n" for line in heading.splitlines())
    return comment + yaml.dump_all(
        documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10**6
    )
