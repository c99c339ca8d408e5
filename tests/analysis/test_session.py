import pytest

from mwnc_net.analysis.model import run_model
from mwnc_net.analysis.session import Path, run_session
from mwnc_net.analysis.system import System


@pytest.mark.parametrize(("shared", "size"), [(False, 150), (True, 300)], ids=["independent", "shared"])
def test_feedback_and_delay_do_not_grow_with_the_group(shared, size):
    small, large = (run_session(System(n, (0.9,), 0.8, 2000, shared_loss=shared)) for n in (20, size))
    assert 1 <= large.details["beacons_per_round"] <= 8
    assert large.details["beacons_per_second"] <= 2 * small.details["beacons_per_second"]
    assert large.mean_delay == pytest.approx(small.mean_delay, rel=0.1)
    assert large.details["completed"] == large.details["confirmed"] == size


@pytest.mark.parametrize("coding", ["systematic", "dense"])
def test_the_protocol_has_the_models_delay_on_the_same_erasures(coding):
    system = System(4, (0.6, 0.8), 0.5, 3000)
    outcome = run_session(system, coding=coding)
    assert outcome.mean_delay_by_gamma == pytest.approx(run_model(system).mean_delay_by_gamma, rel=0.15)


def test_the_path_sets_the_time_and_feedback_every_sets_the_rounds():
    system = System(2, (1.0,), 0.5, 1000)
    details = run_session(system, path=Path(12e6, 0.020), feedback_every=100).details
    assert details["mean_delay_seconds"] == pytest.approx(0.010)
    assert details["seconds_sending"] == pytest.approx(1.0, rel=0.1)
    assert details["rounds"] == pytest.approx(10, abs=1)
