"""Count the bytes that pass between a coordinator and its elements."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from numbers import Number
from typing import Any
from unittest.mock import patch

import numpy as np

from openmdao_atc.coordination.run import Run
from openmdao_atc.executors.executor import RankExecutor

# These fill the model and the recorders, and no method sees their replies.
_BOOKKEEPING = ("designs", "outputs", "scales", "snapshot")


def size(message: Any) -> int:
    """Eight bytes for each number, so that no tool pays for its encoding."""
    if isinstance(message, np.ndarray | Number):
        return 8 * np.size(message)
    if is_dataclass(message):
        return size(vars(message))
    if isinstance(message, Mapping):
        return sum(map(size, message.values()))
    return sum(map(size, message)) if isinstance(message, list | tuple | frozenset) else 0


@dataclass
class Traffic:
    bytes: int = 0


@contextmanager
def metered() -> Iterator[Traffic]:
    """Messages and replies from the first round on, which leaves out the choice of scales."""
    traffic, send, advance, has_begun = Traffic(), RankExecutor.send, Run.advance, False

    def advancing(run: Run) -> Any:
        nonlocal has_begun
        has_begun = True
        return advance(run)

    def sending(executor: RankExecutor, verb: Any, messages: Any) -> Any:
        replies = send(executor, verb, messages)
        if has_begun and verb.__name__ not in _BOOKKEEPING:
            traffic.bytes += size((messages, replies))
        return replies

    with patch.object(Run, "advance", advancing), patch.object(RankExecutor, "send", sending):
        yield traffic
