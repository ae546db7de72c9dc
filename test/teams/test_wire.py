"""Whatever arrives, either side answers with a clear error."""

import io
import json
import random

import numpy as np
import pytest

from openmdao_atc.protocol import wire
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.team import Team
from problems import teams

ODD = [None, True, -1, 0, 1e308, 10**400, "", "../x", [], [[]], {}, [None], ["1"], float("nan")]


def mutated(draw, value):
    if isinstance(value, dict | list) and value and draw.random() < 0.85:
        key = draw.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value = value.copy()
        value[key] = mutated(draw, value[key])
        return value
    return draw.choice(ODD)


def lines_near(line, count):
    draw = random.Random(0)
    for _ in range(count):
        yield json.dumps(mutated(draw, json.loads(line))).encode()
        at = draw.randrange(len(line))
        yield line[:at] + draw.randbytes(draw.randrange(3)) + line[at + draw.randrange(3) :]
    yield b"[" * 100_000


def test_the_coordinator_reads_a_description_or_says_what_is_wrong():
    good, refused = Team(ServedProblem(*teams.first())).answer(wire.encode(ask="describe")), 0
    for line in lines_near(good, 1000):
        try:
            found = wire.Interface.read(wire.decode(line))
        except wire.WireError:
            refused += 1
        else:
            assert np.isfinite(found.flat("value")).all()
    assert 500 < refused < 2000


def test_a_team_answers_every_line_and_goes_on():
    team = Team(ServedProblem(*teams.first()))
    assert "must follow a 'start'" in wire.decode(team.answer(wire.encode(ask="solve"))).text(
        "error"
    )
    team.answer(wire.encode(ask="start", inputs=[1, 1, 1]))
    penalty = {"targets": [2, 1, 1, 6], "multipliers": [0] * 4, "weights": [10] * 4}
    good = wire.encode(ask="solve", round=1, **penalty, **{"as": "ab-1"})
    replies = [team.answer(line) for line in lines_near(good, 100)]
    assert not [reply for reply in replies if b"_own" in reply]
    assert sum(wire.decode(reply).has("error") for reply in replies) > 100
    team.answer(wire.encode(ask="start", inputs=[1, 1, 1]))
    assert wire.decode(team.answer(good)).numbers("outputs", 1) == pytest.approx(6, abs=0.1)


def test_floats_are_exact():
    values = np.random.default_rng(0).standard_normal(100) * 10.0 ** np.arange(-300, 300, 6)
    assert (wire.decode(wire.encode(x=values)).numbers("x", 100) == values).all()


def test_an_oversized_line_is_refused_and_the_next_is_read(monkeypatch):
    monkeypatch.setattr(wire, "MOST_BYTES", 50)
    stream = io.BytesIO(wire.encode(x=np.ones(99)) + wire.encode(x=1))
    with pytest.raises(wire.WireError, match="longer than 50 bytes"):
        wire.decode(wire.read_line(stream))
    assert wire.decode(wire.read_line(stream)).number("x") == 1
