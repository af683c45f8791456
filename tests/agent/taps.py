"""Reading, from the solver frames between agents in this process, which indices each is sent."""

import threading
from collections import defaultdict

import numpy as np

from dcg_net import Block
from dcg_net.net.channel import Channel
from dcg_net.net.connection import Connection
from dcg_net.net.frames import SOLVER_MARK


def this_agent():
    return threading.current_thread().name.split()[1]


def marked_blocks(index_sets):
    """Blocks whose answer is all ones, and for each index the mantissas that give it away.

    Each index has a unit of its own, and its entries of S and s are that unit at every holder. S is
    diagonal, so a sum over some holders is a whole multiple, with no other index mixed in.
    """
    holders = np.bincount(np.concatenate(index_sets))
    units = 1 + np.random.default_rng(0).random(holders.size)
    marks = [
        np.frexp(unit * np.arange(1, n + 1))[0] for unit, n in zip(units, holders, strict=True)
    ]
    return [Block(held, np.diag(units[held]), units[held]) for held in index_sets], marks


def tap(monkeypatch, marks):
    """By name, the indices whose marks an agent is sent from now on, at any alignment."""
    seen, send, channels = defaultdict(set), Connection.send, {}
    index, mantissas = np.repeat(range(len(marks)), list(map(len, marks))), np.concatenate(marks)

    def tapped(connection, frame):
        if frame[4] == SOLVER_MARK:
            (link,) = (k for k in channels[this_agent()].links if k.connection is connection)
            for offset in range(8):
                values = np.frombuffer(frame, count=(len(frame) - offset) // 8, offset=offset)
                with np.errstate(all="ignore"):
                    found = (abs(abs(np.frexp(values)[0]) - mantissas[:, None]) < 1e-12).any(axis=1)
                seen[link.name].update(index[found].tolist())
        send(connection, frame)

    def opened(channel, *arguments, original=Channel.__init__):
        original(channel, *arguments)
        channels[this_agent()] = channel

    monkeypatch.setattr(Connection, "send", tapped)
    monkeypatch.setattr(Connection, "writer", property(lambda connection: connection.send))
    monkeypatch.setattr(Channel, "__init__", opened)
    return seen
