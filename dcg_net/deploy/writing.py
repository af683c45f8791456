"""Put generated files on disk: whole, with their final mode, and never over someone's work."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcg_net.errors import InputError


@contextmanager
def writing_to(place: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into one line."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{error.filename or place}: {error.strerror}. Correct that, or choose another --out."
        ) from None


def write_file(path: Path, content: bytes, mode: int = 0o644) -> None:
    handle, draft = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.chmod(draft, mode)
    os.replace(draft, path)
