import math

import pytest

from mwnc_net import analysis
from mwnc_net._errors import UsageError


def test_closed_forms_match_the_reference_values():
    assert analysis.delay_decay_rate(0.6, 0.54) == pytest.approx(0.00740, abs=5e-6)
    assert analysis.window_decay_rate(0.6, 0.54) == pytest.approx(0.4887, abs=5e-5)
    assert analysis.mean_delay_bound(0.6, 0.54) == pytest.approx(54.6, abs=0.05)
    assert analysis.log_law(0.6, 0.54, 1024) == pytest.approx(math.log(1024) / 0.4887, rel=1e-3)


@pytest.mark.parametrize(("gamma", "rate"), [(0.6, 0.5), (0.99, 0.01), (0.9, 0.899), (0.05, 0.02)])
def test_decay_rates_solve_the_papers_equations(gamma, rate):
    divergence = rate * math.log(rate / gamma) + (1 - rate) * math.log((1 - rate) / (1 - gamma))
    assert analysis.delay_decay_rate(gamma, rate) == pytest.approx(divergence)

    overlap = math.sqrt(rate * gamma) + math.sqrt((1 - rate) * (1 - gamma))
    assert analysis.delay_decay_rate(gamma, {0: 1 - rate, 1: rate}) == pytest.approx(-2 * math.log(overlap))

    eta = analysis.window_decay_rate(gamma, rate)
    grown = math.exp(rate * eta)
    assert eta > 1e-3
    assert gamma * grown * math.exp(-eta) == pytest.approx(1 - (1 - gamma) * grown, abs=1e-12)


def test_the_burstier_the_injection_the_slower_the_tail_falls():
    injections = [0.5, {0.25: 0.5, 0.75: 0.5}, {0: 0.5, 1: 0.5}, {0: 0.875, 4: 0.125}]
    rates = [analysis.delay_decay_rate(0.6, injection) for injection in injections]
    assert rates == sorted(set(rates), reverse=True)


def test_a_lossless_channel_has_a_tail_only_under_bursts():
    assert analysis.delay_decay_rate(1, 0.5) == analysis.window_decay_rate(1, 0.5) == math.inf
    assert 0 < analysis.delay_decay_rate(1, {0: 0.75, 2: 0.25}) < 1


@pytest.mark.parametrize(
    ("gamma", "injection", "reason"),
    [
        (0.6, 0.6, "must be below"),
        (1.2, 0.5, "from 0 to 1"),
        (math.nan, 0.5, "from 0 to 1"),
        (0.6, -0.1, "above 0"),
        (0.6, {0: 0.5, 1: 0.4}, "add up to 1"),
        (0.6, {-1: 0.5, 2: 0.5}, "0 or more"),
    ],
)
def test_an_unstable_or_meaningless_system_is_refused_with_the_reason(gamma, injection, reason):
    with pytest.raises(UsageError, match=reason):
        analysis.delay_decay_rate(gamma, injection)
