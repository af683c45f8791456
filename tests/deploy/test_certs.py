import contextlib
import shutil
import ssl
import stat
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from dcg_net import InputError
from dcg_net.deploy.certs import ensure_certificates, issue_certificates


def end(home, server):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = not server
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13 on
    context.load_verify_locations(home / "ca.pem")
    context.load_cert_chain(home / "cert.pem", home / "key.pem")
    return context


def meet(client_home, server_home):
    """Shake hands in memory, and return the names that client and server proved."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = end(client_home, server=False).wrap_bio(down, up, server_hostname="dcg-net")
    server = end(server_home, server=True).wrap_bio(up, down, server_side=True)
    for side in (client, server) * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return [side.getpeercert()["subject"][0][0][1] for side in (server, client)]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["north", "007", "Zoë's $HOME [red], 100%", "*"])
def test_agents_prove_their_names_in_both_roles(tmp_path, name):
    homes = issue_certificates([name, "south"], tmp_path / "tls")
    assert meet(homes[name], homes["south"]) == [name, "south"]
    assert meet(homes["south"], homes[name]) == ["south", name]


def test_keys_are_private_and_the_authority_key_stays_behind(tmp_path):
    home = issue_certificates(["north"], tmp_path)["north"]
    assert sorted(path.name for path in home.iterdir()) == ["ca.pem", "cert.pem", "key.pem"]
    assert (tmp_path / "ca-key.pem").read_bytes() not in contents(home).values()
    for key in (home / "key.pem", tmp_path / "ca-key.pem"):
        assert stat.S_IMODE(key.stat().st_mode) == 0o600


def test_an_agent_added_later_is_trusted_and_nothing_else_changes(tmp_path):
    issue_certificates(["north"], tmp_path)
    before = contents(tmp_path)
    homes = ensure_certificates(["north", "south"], tmp_path)
    assert before.items() <= contents(tmp_path).items()
    assert meet(homes["north"], homes["south"]) == ["north", "south"]


def test_another_authority_is_not_trusted(tmp_path):
    ours = issue_certificates(["north"], tmp_path / "ours")["north"]
    theirs = issue_certificates(["south"], tmp_path / "theirs")["south"]
    with pytest.raises(ssl.SSLCertVerificationError):
        meet(ours, theirs)


def test_an_expired_certificate_fails_until_it_is_renewed(tmp_path):
    north = issue_certificates(["north"], tmp_path)["north"]
    last_week = datetime.now(UTC) - timedelta(days=7)
    south = issue_certificates(["south"], tmp_path, days=2, now=last_week)["south"]
    with pytest.raises(ssl.SSLCertVerificationError, match="expired"):
        meet(north, south)
    issue_certificates(["south"], tmp_path, days=2, renew=True)
    assert meet(north, south) == ["north", "south"]
    expiry = x509.load_pem_x509_certificate((south / "cert.pem").read_bytes()).not_valid_after_utc
    assert round((expiry - datetime.now(UTC)) / timedelta(days=1)) == 2


def test_nothing_is_replaced_unasked(tmp_path):
    issue_certificates(["north"], tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"north.*--renew"):
        issue_certificates(["south", "north"], tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["", "..", "a/b", "/a", "ca.pem", "line\nbreak", "é" * 33])
def test_unusable_names_are_refused_before_anything_is_written(tmp_path, name):
    with pytest.raises(InputError):
        issue_certificates(["north", name], tmp_path / "tls")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("lost", "cause"),
    [(["ca-key.pem"], "ca-key.pem is missing"), (["ca.pem", "ca-key.pem"], "no authority")],
)
def test_a_lost_authority_is_not_quietly_replaced(tmp_path, lost, cause):
    issue_certificates(["north"], tmp_path)
    for name in lost:
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match=cause):
        issue_certificates(["south"], tmp_path)


@pytest.mark.parametrize("wrong", ["north/key.pem", "north/cert.pem"])
def test_a_wrong_authority_key_is_refused(tmp_path, wrong):
    issue_certificates(["north"], tmp_path)
    shutil.copy(tmp_path / wrong, tmp_path / "ca-key.pem")
    with pytest.raises(InputError, match="not a pair"):
        issue_certificates(["south"], tmp_path)


def test_an_expired_authority_signs_nothing(tmp_path):
    issue_certificates(["north"], tmp_path, now=datetime(2001, 1, 1, tzinfo=UTC))
    with pytest.raises(InputError, match="expired on 2020"):
        issue_certificates(["south"], tmp_path)


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "tls").write_text("notes")
    with pytest.raises(InputError, match="tls"):
        issue_certificates(["north"], tmp_path / "tls")
