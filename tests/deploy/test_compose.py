"""The Compose files and the image as text. test_containers.py runs them."""

import sys

import pytest
import yaml

from dcg_net import InputError
from dcg_net.deploy.plan import IMAGE
from tests.deploy.problems import AWKWARD_NAMES, ROOT, run, write_chain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "file"),
    [("sensors", "docker-compose.yml"), ("households", "docker-compose.households.yml")],
)
def test_the_committed_file_is_what_the_generator_writes(example, file):
    written = run(sys.executable, ROOT / "deploy/regenerate.py", example).stdout
    remedy = f"run: python deploy/regenerate.py {example} >{file}"
    assert (ROOT / file).read_text() == written, remedy


@pytest.mark.slow
def test_compose_accepts_the_committed_file(tool, monkeypatch):
    monkeypatch.delenv("DCG_NET_IMAGE", raising=False)
    services = yaml.safe_load(run(tool("docker-compose"), "config", cwd=ROOT).stdout)["services"]
    assert len(services) == 12
    assert {service["image"] for service in services.values()} == {IMAGE}
    assert not any("ports" in service for service in services.values())
    assert f"DCG_NET_IMAGE:-{IMAGE}}}" in (ROOT / "scripts/offline-image").read_text()


@pytest.mark.slow
def test_compose_accepts_any_names_and_no_two_agents_share_a_volume(tmp_path, deploy, tool):
    write_chain(tmp_path / "my $problem: 1", AWKWARD_NAMES)
    deploy("compose", tmp_path / "my $problem: 1", "--out", tmp_path / "site", "--set", "swarm=$A")
    done = run(tool("docker-compose"), "config", cwd=tmp_path / "site")
    assert "variable is not set" not in done.stderr
    services = yaml.safe_load((tmp_path / "site/docker-compose.yml").read_text())["services"]
    agents = [service for name, service in services.items() if name not in ("setup", "collect")]
    volumes = [volume.partition(":")[0] for agent in agents for volume in agent["volumes"]]
    assert len(set(volumes)) == len(volumes) == 2 * len(AWKWARD_NAMES)
    assert "authority" not in volumes
    assert not any("-input" in volume for volume in services["collect"]["volumes"])


def test_a_compose_file_is_replaced_only_by_force(tmp_path, deploy):
    write_chain(tmp_path / "problem", "ab")
    file = tmp_path / "mine.yml"
    file.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        deploy("compose", tmp_path / "problem", "--out", file)
    assert file.read_text() == "mine"
    deploy("compose", tmp_path / "problem", "--out", file, "--force")
    assert set(yaml.safe_load(file.read_text())["services"]) == {"setup", "a", "b", "collect"}


def test_hadolint_accepts_the_dockerfile(tool):
    run(tool("hadolint"), "--failure-threshold", "style", ROOT / "deploy/Dockerfile")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--newcomer=a"], "needs --serve"),
        (["--serve", "--newcomer=a", "--newcomer=b"], "a running member"),
        (["--serve", "--newcomer=c"], "c has no block"),
    ],
)
def test_a_newcomer_needs_a_block_and_a_serving_swarm(tmp_path, deploy, words, cause):
    write_chain(tmp_path / "problem", "ab")
    with pytest.raises(InputError, match=cause):
        deploy("compose", tmp_path / "problem", "--out", tmp_path, *words)
