"""What a daemon makes of requests that no `Client` would send."""

import copy
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import InputError
from dcg_net.agent.serving import client_connection, qp_request
from dcg_net.agent.serving.qp_request import pack_start, pack_structure, pack_vectors
from dcg_net.apps import QP, Solution
from dcg_net.net import codec
from dcg_net.net.address import Address
from tests.daemons import WAIT

ROWS = {"G": [[1, 1]], "e": [1], "F": [[1, -1]], "upper": 4, "A": np.eye(2), "b": [5, 5]}
PART = QP(B=np.eye(2), **ROWS, D=-np.eye(2), at_most=True, shared={"v": 0})
"""Its minimum is at (½, ½)."""


def whole():
    problem = {"vectors": pack_vectors(PART), "structure": pack_structure(PART)}
    return copy.deepcopy({"wants": "submit", "job": "job", **problem})


@pytest.fixture
def connect(served):
    address, lines = Address.parse(served("a0", 1).address), []

    def connected():
        lines.append(made := client_connection.ClientConnection(address, None, WAIT))

        def ask(request):
            answer = made.ask(codec.pack(request), WAIT)
            return answer["solution"] if isinstance(answer, dict) else answer

        return ask

    yield connected
    for one in lines:
        one.close()


def with_bad_pointers():
    matrix = sparse.csr_array(np.eye(2))
    matrix.indices[1] = 10**6
    return matrix


@pytest.mark.parametrize(
    ("group", "name", "value", "cause"),
    [
        ("structure", "B", sparse.csr_array([[1.0, 2], [3, 4]]), "B is not symmetric"),
        ("structure", "B", with_bad_pointers(), "damaged"),
        ("structure", "B", PART, "only plain values, arrays and blocks"),
        ("structure", "A", sparse.csr_array((2, 2**40)), r"vectors make it \(2, 2\)"),
        ("structure", "D", sparse.csr_array(np.eye(2)), "D must be negative semi-definite"),
        ("structure", "D", -sparse.csr_array(np.eye(2) + 1), "a daemon's limit is 1"),
        ("structure", "indices", np.array([3, 3]), "more than once"),
        ("structure", "shared", {'"v"': np.array([2])}, "positions in x are 0 to 1"),
        ("structure", "shared", {"[" * 10**5: np.array([0])}, "not a QP's part"),
        ("vectors", "c", np.array([0, np.nan]), "must be finite"),
        ("vectors", "lb", np.array([0, np.nan]), r"lb\[1\] is NaN"),
        ("vectors", "c", sparse.csr_array((1, 2**40)), "not a QP's part"),
    ],
)
def test_a_part_is_checked_by_its_daemon(connect, monkeypatch, group, name, value, cause):
    monkeypatch.setattr(qp_request, "MAX_SOFTENED_ROWS", 1)
    ask, request = connect(), whole()
    request[group][name] = value
    with pytest.raises(InputError, match=cause):
        raise ask(request)
    assert_allclose(ask(whole()).x, 0.5)


def test_vectors_alone_need_matrices_from_the_same_connection(connect):
    ask, short = connect(), {"wants": "submit", "job": "job", "vectors": pack_vectors(PART)}
    ask(whole())
    assert isinstance(connect()(short), InputError)
    assert_allclose(ask(short).x, 0.5)


@pytest.mark.slow
def test_any_value_in_any_field_gets_an_answer(connect):
    ask = connect()
    sound = whole() | {"start": pack_start(ask(whole())), "start_job": None, "max_steps": 9}
    sound |= dict.fromkeys(["name", "owner", "base", "deadline", "qp"])
    places = [(None, key) for key in sound if key != "wants"]
    places += [(group, key) for group in ("vectors", "structure", "start") for key in sound[group]]
    arrays = [np.zeros(0), np.ones(2), np.ones((2, 2)), np.array(["a", "b"]), np.array([1j, 2])]
    arrays += [np.array([np.inf, -1]), np.array([2**62, 1]), np.array(1), sparse.eye_array(2) * 1j]
    values = [None, True, -1, 2**63, np.nan, "text", b"raw", [[]], {1: 2}, {"1": None}, *arrays]
    for (group, key), value in itertools.product(places, values):
        request = copy.deepcopy(sound)
        (request[group] if group else request)[key] = value
        assert isinstance(ask(request), Solution | InputError), (group, key, value)
    assert_allclose(ask(whole()).x, 0.5)


def test_an_earlier_client_is_told_that_it_cannot_read_a_solution(connect, monkeypatch):
    connect()(whole())
    monkeypatch.setattr(client_connection, "VERSION", 2)
    ask = connect()
    with pytest.raises(InputError, match="needs a newer dcg-net"):
        raise ask({"wants": "fetch", "job": "job"})
    assert ask({"wants": "jobs"})[0]["status"] == "converged"
