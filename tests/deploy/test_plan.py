import gzip
import re

import numpy as np
import pytest
from scipy.io import mmwrite

from dcg_net import Block, InputError
from dcg_net.deploy.plan import beside, read_members, shared_settings
from tests.deploy.problems import AWKWARD_NAMES, write_chain


def test_any_names_get_distinct_labels_fit_for_dns(tmp_path):
    names = [*AWKWARD_NAMES, "a b", "a_b", "a-b-2", "北", "南", "agents", "x" * 60, "x" * 61]
    write_chain(tmp_path, names)
    members = read_members(tmp_path)
    labels = {member.label for member in members}
    assert [member.name for member in members] == sorted(names)
    assert len(labels) == len(names)
    assert all(re.fullmatch("[a-z]([-a-z0-9]{0,50}[a-z0-9])?", label) for label in labels)
    assert not labels & {"setup", "agents"}


def test_a_matrix_market_block_travels_with_its_right_hand_side(tmp_path):
    problem, bundle = tmp_path / "problem", tmp_path / "bundle"
    problem.mkdir()
    bundle.mkdir()
    with gzip.open(problem / "v1.2.mtx.gz", "wb") as file:
        mmwrite(file, np.diag([2.0, 3.0]))
    mmwrite(problem / "v1.2_b.mtx", np.array([[4.0], [5.0]]))
    (member,) = read_members(problem)
    for name, content in member.block_files().items():
        (bundle / name).write_bytes(content)
    assert member.name == "v1.2"
    assert Block.load(bundle / member.plain_names[0]).s.tolist() == [4, 5]


def test_a_bad_block_is_refused_before_it_is_deployed(tmp_path):
    np.savez(tmp_path / "north.npz", S=[[1, 1], [0, 1]], s=[1, 1])
    with pytest.raises(InputError, match=r"north\.npz.*symmetric"):
        read_members(tmp_path)


def test_settings_get_their_types():
    settings = shared_settings(["rtol=1e-10", "peer-timeout=3", "reorthogonalize=true", "swarm=07"])
    assert settings == {"rtol": 1e-10, "peer_timeout": 3, "reorthogonalize": True, "swarm": "07"}


@pytest.mark.parametrize("setting", ["rtol", "rtol=-1", "rtl=1", "method=lu", "insecure=true"])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=setting.partition("=")[0]):
        shared_settings([setting])


def test_ways_in_never_include_the_agent_itself():
    assert [beside(ring, 0) for ring in ("a", "ab", "abcd")] == [[], ["b"], ["b", "d"]]
