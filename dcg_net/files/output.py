"""Writing files so that a crash or a full disk leaves the old contents whole."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dcg_net.errors import InputError
from dcg_net.files.source import AnyPath, locate


def check_writable(
    path: AnyPath, inputs: Iterable[AnyPath | None] = (), suffixes: Collection[str] | None = None
) -> None:
    """Raise now what writing `path` would raise after the work is done. Nothing is changed.

    `path` must be none of the files in `inputs`, under any name, and must end in one of
    `suffixes` if they are given.
    """
    if suffixes is not None:
        check_suffix(path, suffixes)
    for source in inputs:
        if source is not None and _same_file(path, source):
            raise InputError(f"{path}: this would overwrite the input {source}. Use another name.")
    with _writing(path) as target:
        if not _is_stream(target):
            probe, file = _create_beside(target, 0o600)
            file.close()
            probe.unlink()


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless it is there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be made: {error.strerror}.") from None


def check_suffix(path: AnyPath, suffixes: Collection[str]) -> str:
    """Return the ending of `path`, in lower case, if it is one of `suffixes`."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(
            f"{path}: the name's ending chooses the format. It can be: {', '.join(suffixes)}."
        )
    return suffix


@contextmanager
def atomic_write(path: AnyPath, mode: int = 0o644) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an exception.

    The file never has more permissions than `mode`, nor than the file that it replaces.
    """
    with _writing(path) as target:
        if _is_stream(target):
            with target.open("wb") as stream:
                yield stream
            return
        if target.exists():
            mode &= target.stat().st_mode
        temporary, file = _create_beside(target, mode)
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _writing(path: AnyPath) -> Iterator[Path]:
    """The file that `path` stands for: a link is written through, not replaced."""
    try:
        target = Path(path) if _is_stream(Path(path)) else Path(os.path.realpath(path))
        if target.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: there is no folder {target.parent}. Create it first.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: it is write-protected. Use another name.")
        yield target
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be written: {error.strerror or error}. Choose another place."
        ) from None


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def _create_beside(target: Path, mode: int) -> tuple[Path, BinaryIO]:
    # Hidden, so that one left by a killed process is never taken for an agent.
    temporary = target.with_name(f".dcg-net-{os.urandom(8).hex()}.tmp")
    return temporary, open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode))


def _same_file(one: AnyPath, other: AnyPath) -> bool:
    with suppress(OSError):
        return os.path.samefile(one, locate(other)[0])
    return False
