"""Labelled rows on standard output."""

from collections.abc import Mapping, Sequence

from dcg_net.values.names import counted, printable


def show_rows(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    for label, text in rows.items():
        if text != "":
            print(printable(f"  {label:{width}}  {text}"), flush=True)


def show_table(rows: Sequence[Mapping[str, str]]) -> None:
    """Print rows under their keys, after an empty line. A column with no text is left out."""
    keys = dict.fromkeys(key for row in rows for key in row)
    heads = [key for key in keys if any(row.get(key) for row in rows)]
    lines = [heads, *([printable(row.get(key, "")) for key in heads] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())


def describe_traffic(traffic: Mapping[str, int]) -> str:
    return ", ".join(
        counted(count, key.replace("_", " ").removesuffix("s")) for key, count in traffic.items()
    )
