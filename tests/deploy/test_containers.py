"""Real runs on the Docker engine."""

import json
import os
import subprocess
import uuid

import numpy as np
import pytest

from tests import manual
from tests.deploy.problems import (
    AWKWARD_NAMES,
    DCG_NET,
    ROOT,
    assert_solves,
    joined,
    run,
    until,
    write_chain,
)
from tests.parts import assert_central
from tests.problems import read_problem

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900, func_only=True)]


class Project:
    def __init__(self, program, file, image):
        self.name = f"dcg{uuid.uuid4().hex[:12]}"
        self.file, self.image = file, image
        self._command = [program, "--project-name", self.name, "--file", file]
        self._env = {**os.environ, "DCG_NET_IMAGE": image, "COMPOSE_HTTP_TIMEOUT": "300"}

    def compose(self, *words):
        return run(*self._command, *words, env=self._env, timeout=600).stdout

    def containers(self):
        label = f"label=com.docker.compose.project={self.name}"
        ids = run("docker", "ps", "--all", "--quiet", "--filter", label).stdout.split()
        found = json.loads(run("docker", "inspect", *ids).stdout)
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def exit_codes(self):
        ids = {service: container["Id"] for service, container in self.containers().items()}
        codes = run("docker", "wait", *ids.values(), timeout=600).stdout.split()
        return dict(zip(ids, map(int, codes), strict=True))

    def volumes(self):
        label = f"label=com.docker.compose.project={self.name}"
        names = run("docker", "volume", "ls", "--quiet", "--filter", label).stdout.split()
        return {name.removeprefix(f"{self.name}_") for name in names}

    def solution(self, folder):
        run("docker", "cp", f"{self.containers()['collect']['Id']}:/solution/x.npy", folder)
        return np.load(folder / "x.npy")


@pytest.fixture
def project(compose, image):
    made = []

    def make(file):
        made.append(Project(compose, file, image))
        return made[-1]

    yield make
    for each in made:
        print(each.compose("logs", "--no-color", "--tail", "60"))  # shown if the test failed
        each.compose("down", "--volumes", "--remove-orphans", "--timeout", "1")


def status(container):
    command = ["dcg-net", "status", "127.0.0.1:7001", "--tls", "/input/tls", "--json"]
    done = subprocess.run(["docker", "exec", container, *command], capture_output=True, timeout=120)
    return json.loads(done.stdout) if done.returncode == 0 else {}


def test_up_at_the_root_solves_the_sensors_twice_in_a_row(project, tmp_path):
    run(DCG_NET, "generate", "sensors", "--topology", "weak", "--out", tmp_path / "problem")
    blocks = read_problem(tmp_path / "problem")
    demo = project(ROOT / "docker-compose.yml")
    finished = set()
    for _ in range(2):
        output = demo.compose("up", "--no-color").splitlines()
        assert any("collect" in line and "converged" in line.lower() for line in output)
        assert list(demo.exit_codes().values()) == [0] * 12
        x = demo.solution(tmp_path)
        s, product = np.zeros_like(x), np.zeros_like(x)
        for block in blocks:
            s[block.indices] += block.s
            product[block.indices] += block.S @ x[block.indices]
        assert np.linalg.norm(product - s) <= 1.01e-8 * np.linalg.norm(s)
        containers = demo.containers().values()
        assert not any(c["HostConfig"]["PortBindings"] for c in containers)
        finished |= {(c["Id"], c["State"]["FinishedAt"]) for c in containers}
    assert len(finished) == 24


@pytest.mark.parametrize("is_generated", [False, True], ids=["committed", "generated"])
def test_up_solves_ten_households_over_tls(project, deploy, tmp_path, is_generated):
    run(DCG_NET, "generate", "households", "--agents", 10, "--out", tmp_path / "street")
    file = ROOT / "docker-compose.households.yml"
    if is_generated:
        file = tmp_path / "docker-compose.yml"
        deploy("compose", tmp_path / "street", "--out", file, "--set", "relay=all")
    swarm = project(file)
    swarm.compose("up")
    assert list(swarm.exit_codes().values()) == [0] * 12
    containers = swarm.containers()
    assert all("DCG_NET_TLS=/input/tls" in containers[f"agent{k}"]["Config"]["Env"] for k in (0, 9))
    summary = run("docker", "logs", containers["collect"]["Id"]).stdout
    assert "480 variables on 10 agents" in summary
    cost = float(summary.partition("cost")[2].split()[0])
    assert_central(tmp_path / "street", swarm.solution(tmp_path), cost)


def test_a_colon_in_a_name_or_a_folder_does_no_harm(project, deploy, tmp_path):
    S, s = write_chain(tmp_path / "grid:a", ["bus:1", "bus:2"])
    deploy("compose", tmp_path / "grid:a", "--out", tmp_path)
    swarm = project(tmp_path / "docker-compose.yml")
    swarm.compose("up")
    assert list(swarm.exit_codes().values()) == [0] * 4
    assert_solves(swarm.solution(tmp_path), S, s)


def test_a_killed_agent_and_one_cut_off_do_not_stop_the_solve(project, deploy, tmp_path):
    # Unpreconditioned, this takes tens of thousands of iterations: time enough for the faults.
    S, s = write_chain(tmp_path / "problem", "abcd", length=8000, ground=1e-7)
    settings = ["preconditioner=none", "peer-timeout=3", "patience=240", "log-format=json"]
    deploy("compose", tmp_path / "problem", "--out", tmp_path, *(f"--set={x}" for x in settings))
    swarm = project(tmp_path / "docker-compose.yml")
    swarm.compose("up", "--detach")
    a, b, c = (swarm.containers()[name]["Id"] for name in "abc")

    def iterating_past(iteration):
        seen = status(b)
        return seen.get("phase") == "solving" and (seen["iteration"] or 0) > iteration

    def stalled_at():
        seen = status(b)
        return seen.get("phase") == "recovering" and seen["iteration"]

    until(lambda: iterating_past(0))
    run("docker", "kill", a)
    killed_at = until(stalled_at)
    # Compose 2 starts `setup` with it. That must leave alone what the agents have written.
    run("docker", "exec", b, "touch", "/result/earlier")
    run("docker", "start", "--attach", swarm.containers()["setup"]["Id"])
    run("docker", "exec", b, "rm", "/result/earlier")
    swarm.compose("start", "a")
    until(lambda: iterating_past(killed_at))

    network = f"{swarm.name}_swarm"
    run("docker", "network", "disconnect", network, c)
    cut_at = until(stalled_at)
    run("docker", "network", "connect", "--alias", "c", "--alias", "agents", network, c)

    assert swarm.exit_codes() == dict.fromkeys(["setup", *"abcd", "collect"], 0)
    assert_solves(swarm.solution(tmp_path), S, s, tolerance=1e-4)
    run("docker", "cp", f"{b}:/result/b.npz", tmp_path)
    report = json.loads(str(np.load(tmp_path / "b.npz")["report"]))
    print(f"killed at {killed_at}, cut off at {cut_at}, converged at {report['iterations']}")
    assert 0 < killed_at < cut_at < report["iterations"]
    assert report["recoveries"] >= 2


def test_private_blocks_with_any_names_reach_only_their_agents(project, deploy, image, tmp_path):
    problem = tmp_path / "my $problem"
    S, s = write_chain(problem, AWKWARD_NAMES)
    for path in problem.iterdir():
        os.chown(path, 1234, 1234)
        path.chmod(0o600)
    deploy("compose", problem, "--out", tmp_path)
    swarm = project(tmp_path / "docker-compose.yml")
    swarm.compose("up")
    assert list(swarm.exit_codes().values()) == [0] * 7
    assert_solves(swarm.solution(tmp_path), S, s)
    agent = swarm.containers()["no"]
    look = ["docker", "run", "--rm", "--network=none", "--volumes-from", agent["Id"]]
    places = [mount["Destination"] for mount in agent["Mounts"]]
    files = run(*look, "--entrypoint=find", image, *places, "-type", "f").stdout.split()
    certificate = [f"/input/tls/{name}.pem" for name in ("ca", "cert", "key")]
    assert sorted(files) == ["/input/no.npz", *certificate, "/result/no.npz"]

    # A later run that fails must not show the earlier answer.
    deploy("compose", problem, "--out", tmp_path, "--force", "--set", "max-iterations=0")
    assert "max_iterations" in swarm.compose("up")
    codes = swarm.exit_codes()
    assert (codes.pop("setup"), set(codes.values())) == (0, {1})


def test_the_recipe_for_adding_and_retiring(project, compose, tmp_path):
    S, s = write_chain(tmp_path / "problem", ["east", "north"])
    write_chain(tmp_path / "all", ["east", "north", "south"])
    (tmp_path / "all/south.npz").rename(tmp_path / "problem/south.npz")
    (tmp_path / "problem/east.npz").rename(tmp_path / "east.npz")
    swarm = project(tmp_path / "docker-compose.yml")
    (recipe,) = manual.examples("docs/deployment.md", "sh", "Under Compose")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/docker-compose").symlink_to(compose)
    env = manual.with_our_path(
        tmp_path / "bin", COMPOSE_PROJECT_NAME=swarm.name, DCG_NET_IMAGE=swarm.image
    )
    output = manual.run(["sh", "-ec", recipe], tmp_path, env, timeout=600)
    assert "has 3 members: east, north, south." in output
    assert "has 2 members: east, north." in output

    containers, clients = swarm.containers(), {}
    assert set(containers) == {"setup", "east", "north"}
    assert containers["north"]["State"]["StartedAt"] < containers["east"]["Created"]
    for name in ("east", "north"):
        job = f"/input/{name}.npz --to 127.0.0.1:7001 --tls /input/tls --job 2 --out /result/2.npz"
        argv = ["docker", "exec", containers[name]["Id"], "dcg-net", "submit", *job.split()]
        clients[name] = subprocess.Popen(argv)
    for name, client in clients.items():
        assert client.wait(120) == 0
        run("docker", "cp", f"{containers[name]['Id']}:/result/2.npz", tmp_path / f"x-{name}.npz")
    assert_solves(joined(tmp_path.glob("x-*.npz"), s.size), S, s)
    swarm.compose("down", "--volumes", "--timeout", "1")
    assert swarm.volumes() == set()


def test_collect_gives_up_when_no_agent_leaves_a_result(project, deploy, tmp_path):
    write_chain(tmp_path / "problem", "a")
    deploy("compose", tmp_path / "problem", "--out", tmp_path)
    np.savez(tmp_path / "problem/a.npz", S=[[np.nan]], s=[1.0])
    swarm = project(tmp_path / "docker-compose.yml")
    swarm.compose("up")
    assert swarm.exit_codes() == {"setup": 0, "a": 2, "collect": 2}


def test_the_image_is_not_root_and_stops_on_sigterm(image):
    assert run("docker", "run", "--rm", "--entrypoint=id", image, "-u").stdout == "10001\n"
    serve = ["agent", "--serve", "--name=solo", "--agents=1", "--listen=127.0.0.1:7001"]
    container = run("docker", "run", "--detach", "--network=none", image, *serve).stdout.strip()
    try:
        ask = ["docker", "exec", container, "dcg-net", "status", "127.0.0.1:7001"]
        until(lambda: subprocess.run(ask, capture_output=True).returncode == 0)
        run("docker", "stop", container)
        # Had it ignored SIGTERM, the engine would have killed it: 137.
        assert run("docker", "wait", container).stdout == "0\n"
    finally:
        run("docker", "rm", "--force", container)
