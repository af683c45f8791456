"""The quick way into `dcg-net status` reads its words as Typer does."""

import subprocess
import sys

import pytest

from dcg_net.cli import health
from dcg_net.cli.commands import build_app


@pytest.mark.parametrize(
    "words",
    ["a:1", "--json a:1 --whole", "a:1 --tls=x --timeout 2.5", "--tls x=y --timeout=30 [::1]:7"],
)
def test_plain_words_mean_what_they_mean_to_typer(words, monkeypatch):
    heard = []

    def check(address, timeout, whole=False, tls=None, json=False):
        heard.append((address, timeout, whole, tls and str(tls), json))

    monkeypatch.setattr(health, "check", check)
    check(**health.plain_arguments(words.split()))
    build_app()(["status", *words.split()], standalone_mode=False)
    assert heard[0] == heard[1]


@pytest.mark.parametrize(
    "words",
    ["", "--help", "a:1 -h", "a:1 b:2", "a:1 --tls", "a:1 --timeout 0", "a:1 --timeout nan"],
)
def test_help_and_mistakes_are_left_to_typer(words):
    assert health.plain_arguments(words.split()) is None


@pytest.mark.slow
def test_a_health_check_loads_no_heavy_library(daemon):
    address = daemon("--serve", "--name", "alone", "--agents", 1).address
    argv = [sys.executable, "-X", "importtime", "-m", "dcg_net", "status", address]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "1 of 1: alone" in done.stdout
    assert "msgpack" in loaded
    assert not loaded & {"numpy", "pydantic", "typer", "asyncio"}
