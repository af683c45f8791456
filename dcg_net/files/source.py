"""From a path to bytes or text: failures to open, compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from dcg_net.errors import InputError
from dcg_net.files.limits import check_inflated

AnyPath: TypeAlias = str | os.PathLike[str]

CHUNK_BYTES = 2**20
_MARKS = (  # UTF-32's marks begin like UTF-16's, so they come first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = (
    (b"\x93NUMPY", "a NumPy array. Give it the ending .npy"),
    (b"MATLAB ", "a MATLAB file. Give it the ending .mat"),
    (b"PK\x03\x04", "a workbook or an archive. Save a sheet as CSV; name a NumPy archive .npz"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (b"Octave-1-", "Octave's binary format. Save it with save -text or save -v7"),
    (b"\x89HDF", "HDF5, and not as MATLAB writes it. In Octave, use save -text or save -v7"),
)


@contextmanager
def reading(path: AnyPath) -> Iterator[Path]:
    """Turn the system's refusals, while `path` is read, into an InputError that names it."""
    try:
        yield Path(path)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file or folder. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file.") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(
            f"{path}: there is not enough memory to read it. Check the sizes that it declares, "
            "or split the problem into smaller blocks."
        ) from None


@contextmanager
def parsing(path: Path, kind: str, remedy: str = "Save or copy it again.") -> Iterator[None]:
    """Guard a library's reader, which may raise anything at all on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"{path}: it is not a readable {kind} file ({cause}). {remedy}") from None


def locate(path: AnyPath) -> tuple[Path, str | None]:
    """Split `work.mat:K` into the file and the variable K, unless a file has that very name."""
    named = re.fullmatch(r"(.+):([^/\\:]+)", os.fspath(path), re.DOTALL)
    if not named or os.path.lexists(path):
        return Path(path), None
    is_file = named[1].lower().endswith((".mat", ".npz")) or os.path.isfile(named[1])
    return (Path(named[1]), named[2]) if is_file else (Path(path), None)


def stem_and_suffix(path: Path) -> tuple[str, str]:
    """`North.MTX.gz` gives ("North", ".mtx")."""
    if path.suffix.lower() in (".gz", ".bz2"):
        path = path.with_suffix("")
    return one_spelling(path.stem), path.suffix.lower()


def one_spelling(name: str) -> str:
    """Names that look the same are the same: macOS splits accents off, and editors vary spaces."""
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ")


def visible_files(folder: AnyPath) -> list[Path]:
    """A folder's files, without hidden ones and office programs' locks. Dead links are kept."""
    with reading(folder) as path:
        if path.is_file():
            raise InputError(f"{path}: this is a file. Name a folder.")
        return sorted(
            entry
            for entry in path.iterdir()
            if not entry.name.startswith((".", "~$")) and not entry.is_dir()
        )


def read_utf8(path: Path) -> bytes:
    return as_utf8(read_inflated(path), path)


def as_utf8(data: bytes, path: Path) -> bytes:
    """A text file's contents with no byte-order mark and with "\\n" between lines.

    Bytes of a legacy code page are left as they are: they do no harm in a comment or a heading.
    """
    for magic, what in _NOT_TEXT:
        if data.startswith(magic) and b"\0" in data[:256]:
            raise InputError(f"{path}: text was expected, but this is {what}.")
    if encoding := _wide_encoding(data):
        with parsing(path, "text", "Save it as UTF-8."):
            data = data.decode(encoding).encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    if b"\0" in data:
        raise InputError(f"{path}: text was expected, but it holds binary data. Check the file.")
    if b"\r" in data:
        # CR CR LF is what Python's csv module leaves on Windows.
        data = data.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def as_text(data: bytes) -> str:
    """Decode text. Bytes that are not UTF-8 stay as surrogates, for `require_decoded` to find."""
    return data.decode(errors="surrogateescape").replace("\ufeff", "").replace("\u200b", "")


def require_decoded(text: str, path: Path, line: int) -> None:
    """Refuse text from a legacy code page where its letters matter: any guess could be wrong."""
    if re.search("[\udc80-\udcff]", text):
        raise at_line(
            path,
            line,
            f"{quoted(text)} is not UTF-8, and the file does not say which code page it uses. "
            "Save it as UTF-8.",
        )


def at_line(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def quoted(text: str, limit: int = 60) -> str:
    """A piece of a file, fit for a one-line message."""
    text = re.sub("[\udc80-\udcff]", "\ufffd", text.strip())
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def read_inflated(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.peek(10)
        stream: io.BufferedIOBase = file
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d(1AY&SY|\x17rE8P)", start):
            stream = bz2.BZ2File(file)
        elif path.is_file():
            return path.read_bytes()
        # What is left is compressed or a pipe, and either may go on without end.
        whole = io.BytesIO()
        try:
            while chunk := stream.read(CHUNK_BYTES):
                check_inflated(path, whole.tell() + len(chunk))
                whole.write(chunk)
        except (OSError, EOFError, zlib.error):
            raise InputError(
                f"{path}: the compressed data is damaged or cut short. Copy it again."
            ) from None
        return whole.getvalue()


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of its ASCII characters.
    even, odd = data[0:400:2], data[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None
