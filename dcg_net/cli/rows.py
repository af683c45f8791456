"""Labelled rows on standard output."""

from collections.abc import Mapping

from dcg_net.values.names import counted, printable


def show_rows(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    for label, text in rows.items():
        if text != "":
            print(printable(f"  {label:{width}}  {text}"), flush=True)


def describe_traffic(traffic: Mapping[str, int]) -> str:
    return ", ".join(
        counted(count, key.replace("_", " ").removesuffix("s")) for key, count in traffic.items()
    )
