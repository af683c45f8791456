"""Settings in TOML."""

import tomllib
from typing import Any

from dcg_net.errors import InputError
from dcg_net.files.source import AnyPath, as_text, parsing, read_utf8, reading, require_decoded


def read_toml(path: AnyPath) -> dict[str, Any]:
    """The table in a TOML file, in any Unicode encoding and with any line ends."""
    with reading(path) as file:
        text = as_text(read_utf8(file))
        with parsing(file, "TOML", "Check its syntax."):
            try:
                table = tomllib.loads(text)
            except tomllib.TOMLDecodeError as error:
                raise InputError(
                    f"{file}: this is not valid TOML: {error}. Write key = value, with a decimal "
                    "point in numbers, and text and paths in 'single quotes'."
                ) from None
        if "\\udc" in repr(table):  # in a comment, a legacy code page does no harm
            for number, line in enumerate(text.split("\n"), 1):
                if not line.lstrip().startswith("#"):
                    require_decoded(line, file, number)
        return table
