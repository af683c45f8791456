"""The demo on arm64, and swarms that mix it with x86-64. `scripts/test-arm64` sets this up."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qpsolvers import solve_qp

from dcg_net import Block
from dcg_net.deploy.certs import issue_certificates
from tests import daemons
from tests.arm64 import mixed_program
from tests.arm64.mixed_program import AGENTS, SOLVES, UNKNOWNS, terms

ARM64 = os.environ.get("DCG_NET_ARM64_PYTHON")
PYTHONS = [sys.executable, ARM64] * (AGENTS // 2)
"""Around the ring, so that every link joins two kinds of processor."""
WAIT = 10 * daemons.WAIT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(WAIT),
    pytest.mark.skipif(not ARM64, reason="run scripts/test-arm64, which sets the emulator up"),
]


def assembled():
    S, s = np.zeros((UNKNOWNS, UNKNOWNS)), np.zeros(UNKNOWNS)
    for indices, matrix, vector in map(terms, range(AGENTS)):
        S[np.ix_(indices, indices)] += matrix
        s[indices] += vector
    return S, s


def joined(parts):
    """The whole x, once every holder of an entry is seen to have the same bits."""
    x, pairs = np.zeros(UNKNOWNS), [(terms(k)[0], np.array(part)) for k, part in enumerate(parts)]
    for indices, values in pairs:
        x[indices] = values
    for indices, values in pairs:
        assert x[indices].tobytes() == values.tobytes()
    return x


def agreed(answers):
    assert all(answer["common"] == answers[0]["common"] for answer in answers)
    assert answers[0]["common"][0] == "converged"
    return joined([answer["x"] for answer in answers])


def test_the_demo_runs_on_arm64():
    argv = [ARM64, "-m", "dcg_net", "demo", "--json"]
    report = json.loads(subprocess.run(argv, stdout=subprocess.PIPE, check=True).stdout)
    native = json.loads(daemons.run("demo", "--json").stdout)
    assert (report["status"], report["agents"]) == ("converged", 10)
    assert_allclose(report["theta"], native["central"], atol=1e-7)


def test_daemons_of_both_kinds_solve_over_tls(daemon, reserve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(daemons, "WAIT", WAIT)
    names, addresses = zip(*((f"a{k}", reserve()) for k in range(AGENTS)), strict=True)
    issue_certificates(names, tmp_path / "tls")
    started = []
    for k, (name, python) in enumerate(zip(names, PYTHONS, strict=True)):
        Block(*terms(k)).save(f"{name}.npz")
        monkeypatch.setattr(daemons, "COMMAND", [python, "-m", "dcg_net"])
        where = "--listen", addresses[k], "--join", addresses[k - 1], "--tls", f"tls/{name}"
        how = "--agents", AGENTS, "--patience", WAIT, "--rtol", 1e-10, "--out", f"x{k}.npz"
        started.append(daemon(f"{name}.npz", *where, *how))
    assert [one.exits() for one in started] == [0] * AGENTS
    x = joined([np.load(f"x{k}.npz")["x"] for k in range(AGENTS)])
    assert_allclose(x, np.linalg.solve(*assembled()), atol=1e-7)


def test_agents_of_both_kinds_get_the_same_bits_from_every_method_and_a_qp(reserve):
    addresses = [reserve() for _ in PYTHONS]
    programs = [
        subprocess.Popen(
            [python, mixed_program.__file__, str(k), addresses[k], addresses[k - 1]],
            stdout=subprocess.PIPE,
        )
        for k, python in enumerate(PYTHONS)
    ]
    try:
        said = [json.loads(program.communicate()[0]) for program in programs]
    finally:
        for program in programs:
            program.kill()
    assert [one["machine"] for one in said] == ["x86_64", "aarch64"] * (AGENTS // 2)
    S, s = assembled()
    for k, options in enumerate(SOLVES):
        x = agreed([one["solves"][k] for one in said])
        assert_allclose(x, np.linalg.solve(S, s), atol=1e-7, err_msg=str(options))
    ones, exactly = np.ones(UNKNOWNS), {"solver": "piqp", "eps_abs": 1e-11, "eps_rel": 0}
    central = solve_qp(
        S, s, A=ones, b=np.array([3.0 * AGENTS]), lb=-2 * ones, ub=2 * ones, **exactly
    )
    assert 0 < np.isclose(abs(central), 2).sum() < UNKNOWNS
    assert_allclose(agreed([one["qp"] for one in said]), central, atol=1e-6)
