"""Who talks to whom: edge lists, GML and GraphML."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from dcg_net.errors import InputError
from dcg_net.files.formats.edge_lists import parse_edge_list
from dcg_net.files.output import atomic_write
from dcg_net.files.source import (
    AnyPath,
    as_text,
    one_spelling,
    parsing,
    read_utf8,
    reading,
    stem_and_suffix,
)
from dcg_net.values.names import MAX_NAME_BYTES, check_name, shortened

Edge = tuple[str, str]

_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?(?:encoding=["']([\w.-]+)[^>]*)?>""")


def read_topology(path: AnyPath, known: Collection[str] = ()) -> tuple[list[str], list[Edge]]:
    """The nodes' names and the edges of a simple undirected graph.

    Nodes come in the file's order. Loops, directions and repeated edges are dropped. `known`
    holds names that the caller expects, and decides between a GML or GraphML file's ids and labels.
    """
    with reading(path) as file:
        data, suffix = read_utf8(file), stem_and_suffix(file)[1]
        if suffix == ".graphml" or b"<graphml" in data[:4096]:
            nodes, pairs = _named(_parse_graphml(data, file), known)
        elif suffix == ".gml" or _GML_START.search(as_text(data[:4096])):
            nodes, pairs = _named(_parse_gml(data, file), known)
        else:
            pairs = parse_edge_list(as_text(data), file)
            nodes = [name for pair in pairs for name in pair]
    if not nodes:
        raise InputError(f"{file}: the graph has no nodes. Check that it is the right file.")
    names = {node: one_spelling(node) for node in nodes}
    for name in names.values():
        if not _can_name_file(name):
            raise InputError(
                f"{file}: the node {shortened(repr(name))} cannot name an agent's file. Use up to "
                f"{MAX_NAME_BYTES} bytes of printable text with no slash, which does not start "
                "with a dot."
            )
    edges: dict[frozenset[str], Edge] = {}
    for one, other in pairs:
        if names[one] != names[other]:
            edges.setdefault(frozenset((names[one], names[other])), (names[one], names[other]))
    return list(dict.fromkeys(names.values())), list(edges.values())


def write_edge_list(path: AnyPath, edges: Iterable[Edge]) -> None:
    """Write CSV under the heading source,target, with names quoted so that they stay text."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(edges)
    with atomic_write(path) as file:
        file.write(f"source,target\n{text.getvalue()}".encode())


def _parse_gml(data: bytes, path: Path) -> Any:
    import networkx

    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # as the format prescribes
    # NetworkX refuses parallel edges unless they are declared, which the Topology Zoo's are not.
    text = _GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    with parsing(path, "GML", "Export it again, or give an edge list."):
        return networkx.parse_gml(text, label=None)


def _parse_graphml(data: bytes, path: Path) -> Any:
    import networkx

    with parsing(path, "GraphML", "Export it again, or give an edge list."):
        # The declaration is out of date if the file was UTF-16, or an editor saved it anew.
        declaration = _XML_DECLARATION.match(data)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode(((declaration and declaration[1]) or b"utf-8").decode())
        with warnings.catch_warnings(action="ignore"):  # about ports and untyped attributes
            return networkx.parse_graphml(text[declaration.end() if declaration else 0 :])


def _named(graph: Any, known: Collection[str]) -> tuple[list[str], list[Edge]]:
    """Labels name the nodes if all have one that is distinct and usable; otherwise ids do."""
    names = {node: str(label).strip() for node, label in graph.nodes(data="label", default="")}
    ids, labels = {node: str(node) for node in graph}, set(names.values())
    usable = len(labels) == len(names) and all(map(_can_name_file, labels))
    if not usable or len(set(known) & set(ids.values())) > len(set(known) & labels):
        names = ids
    return list(names.values()), [(names[one], names[other]) for one, other in graph.edges()]


def _can_name_file(name: str) -> bool:
    try:
        check_name(name)
    except InputError:
        return False
    return not re.search(r"^\.|^~\$|[/\\]", name)
