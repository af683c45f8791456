import base64
import stat
import subprocess
import tomllib

import pytest
import yaml

from dcg_net import InputError
from tests import manual
from tests.deploy.problems import AWKWARD_NAMES, DCG_NET, assert_solves, joined, write_chain
from tests.hosts import network
from tests.parts import write_generators


def objects(out):
    documents = [d for file in out.glob("*.yml") for d in yaml.safe_load_all(file.read_text())]
    return {(d["kind"], d["metadata"]["name"]): d for d in documents}


def mounted(out, index):
    """{path: content} of the projected volume, as the kubelet would show it to one pod."""
    found = objects(out)
    pod = found["Job", "dcg-net"]["spec"]["template"]["spec"]
    (volume,) = [volume for volume in pod["volumes"] if "projected" in volume]
    (mount,) = [m for m in pod["containers"][0]["volumeMounts"] if m["name"] == volume["name"]]
    folder = mount["subPathExpr"].replace("$(INDEX)", str(index)) + "/"
    return {
        f"{mount['mountPath']}/{item['path'].removeprefix(folder)}": base64.b64decode(
            found["Secret", source["secret"]["name"]]["data"][item["key"]]
        )
        for source in volume["projected"]["sources"]
        for item in source["secret"]["items"]
        if item["path"].startswith(folder)
    }


@pytest.mark.parametrize(("version", "words"), [("1.31", []), ("1.33", ["--claim", "007"])])
def test_manifests_fit_the_strict_schemas(tmp_path, deploy, version, words):
    validator = pytest.importorskip("kubernetes_validate")
    write_chain(tmp_path / "problem", AWKWARD_NAMES[:2])
    deploy("kubernetes", tmp_path / "problem", "--out", tmp_path, *words)
    found = objects(tmp_path)
    assert {"Job", "Service", "Secret"} <= {kind for kind, _ in found}
    for document in found.values():
        validator.validate(document, version, strict=True)
    found["Job", "dcg-net"]["spec"]["paralelism"] = 2
    with pytest.raises(validator.ValidationError):
        validator.validate(found["Job", "dcg-net"], version, strict=True)


def test_pods_start_together_and_resolve_before_they_are_ready(tmp_path, deploy):
    write_chain(tmp_path / "problem", "abc")
    deploy("kubernetes", tmp_path / "problem", "--out", tmp_path, "--name", "grid")
    job, service = (objects(tmp_path)[kind, "grid"]["spec"] for kind in ("Job", "Service"))
    assert (job["completionMode"], job["completions"], job["parallelism"]) == ("Indexed", 3, 3)
    assert job["template"]["spec"]["subdomain"] == "grid"
    assert (service["clusterIP"], service["publishNotReadyAddresses"]) == ("None", True)


def test_a_pod_sees_only_its_own_block_and_key(tmp_path, deploy):
    names = [f"agent{number:02}" for number in range(11)]
    write_chain(tmp_path / "problem", names)
    deploy("kubernetes", tmp_path / "problem", "--out", tmp_path)
    files = mounted(tmp_path, 1)
    assert len(files) == 5
    assert files["/agent/block.npz"] == (tmp_path / "problem/agent01.npz").read_bytes()
    assert files["/agent/tls/key.pem"] == (tmp_path / "authority/agent01/key.pem").read_bytes()
    assert stat.S_IMODE((tmp_path / "secrets.yml").stat().st_mode) == 0o600


def test_a_pod_gets_its_part_of_a_qp(tmp_path, deploy):
    problem = write_generators(tmp_path / "problem")
    deploy("kubernetes", problem, "--out", tmp_path, "--set=relay=all")
    files = mounted(tmp_path, 1)
    config = tomllib.loads(files["/agent/agent.toml"].decode())
    assert (config["name"], config["relay"]) == ("gas", "all")
    assert files[f"/agent/{config['block']}"] == (problem / "gas.mat").read_bytes()


def test_a_block_too_large_for_a_secret_goes_on_a_claim(tmp_path, deploy):
    write_chain(tmp_path / "problem", ["north"], length=30_000)
    with pytest.raises(InputError, match=r"north\.npz.*--claim"):
        deploy("kubernetes", tmp_path / "problem", "--out", tmp_path)
    deploy("kubernetes", tmp_path / "problem", "--out", tmp_path, "--claim", "data")
    files = mounted(tmp_path, 0)
    assert sum(map(len, files.values())) < 2**14
    assert tomllib.loads(files["/agent/agent.toml"].decode())["block"] == "/block/block.npz"
    copy = tmp_path / "blocks/0/block.npz"
    assert copy.read_bytes() == (tmp_path / "problem/north.npz").read_bytes()


def test_bad_names_and_existing_files_are_refused(tmp_path, deploy):
    write_chain(tmp_path / "problem", "ab")
    with pytest.raises(InputError, match="cannot name a Job"):
        deploy("kubernetes", tmp_path / "problem", "--out", tmp_path, "--name", "My Job")
    (tmp_path / "swarm.yml").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        deploy("kubernetes", tmp_path / "problem", "--out", tmp_path)
    assert (tmp_path / "swarm.yml").read_text() == "mine"


def test_only_the_results_folder_is_handed_over_as_root(tmp_path, deploy):
    write_chain(tmp_path / "problem", "ab")
    words = ["kubernetes", tmp_path / "problem", "--out", tmp_path, "--force"]
    deploy(*words)
    pod = objects(tmp_path)["Job", "dcg-net"]["spec"]["template"]["spec"]
    (first,), user = pod["initContainers"], pod["securityContext"]["runAsUser"]
    assert first["command"][-1].startswith(f"chown {user}:{user} /results")
    assert [mount["mountPath"] for mount in first["volumeMounts"]] == ["/results"]
    assert first["volumeMounts"][0] in pod["containers"][0]["volumeMounts"]
    deploy(*words, "--no-chown")
    assert "runAsUser: 0" not in (tmp_path / "swarm.yml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("end", ["SuccessCriteriaMet Complete", "FailureTarget Failed"])
def test_the_recipe_goes_on_once_the_job_has_ended_either_way(tmp_path, end):
    """The mock's Job has its first condition at the first look, and both from the second."""
    (tmp_path / "kubectl").write_text(
        f"""#!/bin/sh
        echo "$1" >>calls
        [ "$1" = get ] || exit 0
        if [ -e seen ]; then echo {end}; else echo {end.split()[0]}; touch seen; fi"""
    )
    (tmp_path / "kubectl").chmod(0o755)
    write_chain(tmp_path / "problem", "ab")
    (recipe,) = manual.examples("docs/deployment.md", "sh", "Kubernetes")
    manual.run(["sh", "-ec", recipe], tmp_path, manual.with_our_path(tmp_path))
    assert (tmp_path / "calls").read_text().split() == "create get get create get logs".split()  # noqa: SIM905


@pytest.mark.slow
def test_the_pods_solve_on_test_hosts_though_one_is_evicted(tmp_path, deploy):
    """No cluster runs here: each pod's files and DNS name are laid out as the manifest asks."""
    S, s = write_chain(tmp_path / "problem", AWKWARD_NAMES[:3])
    deploy("kubernetes", tmp_path / "problem", "--out", tmp_path)
    pod = objects(tmp_path)["Job", "dcg-net"]["spec"]["template"]["spec"]
    (tmp_path / "results").mkdir()
    with network(range(3)) as hosts:
        (tmp_path / "etc").mkdir()
        (tmp_path / "etc/nsswitch.conf").write_text("hosts: files\n")
        records = [f"{h.ip} dcg-net-{index}.{pod['subdomain']}\n" for index, h in hosts.items()]
        (tmp_path / "etc/hosts").write_text("".join(records))
        commands = {}
        for index in hosts:
            root = tmp_path / f"pod-{index}"
            for name, content in mounted(tmp_path, index).items():
                path = root / name.lstrip("/")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content.replace(b'"/results/', f'"{tmp_path}/results/'.encode()))
                path.chmod(0o440)
            args = [f"{root}{a}" if a[0] == "/" else a for a in pod["containers"][0]["args"]]
            resolving = ["sh", "-c", 'mount --bind "$0" /etc && exec "$@"', tmp_path / "etc"]
            commands[index] = [*resolving, DCG_NET, *args, "--log-level=debug"]
        evicted = hosts[1].start(commands[1], stderr=subprocess.PIPE)
        daemons = [hosts[0].start(commands[0])]
        assert any("Linked to" in line for line in evicted.stderr)
        evicted.terminate()
        assert evicted.wait(120) == 143  # none of the codes that fail its index
        daemons += [hosts[index].start(commands[index]) for index in (1, 2)]
        assert [daemon.wait(120) for daemon in daemons] == [0, 0, 0]
    assert_solves(joined((tmp_path / "results").iterdir(), s.size), S, s)
