"""What the tests of every reader share."""

import pytest

from dcg_net.errors import InputError


def saved(folder, name, content, encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def refused(read, path, *phrases):
    """Reading must fail with one line that names the file and holds each phrase."""
    with pytest.raises(InputError) as caught:
        read(path)
    message = str(caught.value)
    assert "\n" not in message
    assert path.name in message
    for phrase in phrases:
        assert phrase in message
