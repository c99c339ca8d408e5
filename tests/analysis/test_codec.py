import pytest

from mwnc_net._errors import UsageError
from mwnc_net.analysis.codec import run_codec
from mwnc_net.analysis.model import run_model
from mwnc_net.analysis.system import System

SYSTEMS = [System(4, (0.6,), 0.54, 15_000), System(4, (0.6, 0.8), 0.5, 10_000, "bernoulli", 10)]


@pytest.mark.parametrize("system", SYSTEMS)
def test_dense_coding_follows_the_model_on_the_same_erasures(system):
    model, real = run_model(system), run_codec(system, coding="dense")
    assert model.mean_delay <= real.mean_delay <= 1.1 * model.mean_delay
    assert real.encode_ops == pytest.approx(model.encode_ops, rel=0.02)
    assert real.decode_symbol_ops == pytest.approx(model.decode_symbol_ops, rel=0.02)


@pytest.mark.parametrize("system", SYSTEMS)
def test_systematic_coding_is_as_prompt_and_cheaper(system):
    model, real = run_model(system), run_codec(system, coding="systematic")
    # The model's field is infinite. In GF(256) about one equation in 256 that should end a wait does not.
    assert real.mean_delay <= 1.01 * model.mean_delay
    assert real.details["mean_delay_any_order"] < model.mean_delay
    assert real.decode_symbol_ops < model.decode_symbol_ops


def test_a_window_that_the_codec_cannot_span_is_refused():
    with pytest.raises(UsageError, match="--feedback-every"):
        run_codec(System(1, (1.0,), 0.99, 100_000, feedback_every=100_000), coding="systematic")
