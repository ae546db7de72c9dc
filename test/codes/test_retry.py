"""The rule for a move after which the model fails."""

import pytest

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.retry import retry


def test_an_isolated_failure_costs_little_of_the_move():
    multiple, answer = retry(lambda t: None if t == 1 else t**2)
    assert 0.9 < multiple < 1
    assert answer == multiple**2


def test_a_move_out_of_the_domain_is_shortened():
    assert 0 < retry(lambda t: t if t < 0.2 else None)[0] < 0.2


def test_the_other_side_comes_before_a_shorter_move():
    assert retry(lambda t: t if t < 0.5 else None, sides=(1.0, -1.0))[0] == -1


def test_the_models_own_reason_is_passed_on():
    def fail(_):
        raise AnalysisFailure("no mesh")

    with pytest.raises(AnalysisFailure, match="no mesh"):
        retry(fail)
