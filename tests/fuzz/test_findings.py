"""What the fuzzers have found."""

import pytest

from mwnc_net._errors import UsageError
from mwnc_net.net.impair import parse_impairment


def test_a_rate_so_low_that_a_packet_takes_for_ever_is_refused():
    with pytest.raises(UsageError, match="as a rate"):
        parse_impairment("rate ." + "0" * 315 + "103")
