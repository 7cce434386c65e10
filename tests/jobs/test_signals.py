import signal
import time
import weakref
from contextlib import ExitStack

import pytest

from prefdiff_spark._cli.signals import Stopped, stop_on_signals


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_that_lands_in_a_finalizer_still_stops_the_job(number):
    before = signal.getsignal(number)
    with pytest.raises(Stopped, match=number.name), ExitStack() as cleanup:
        stop_on_signals(cleanup)
        weakref.finalize(set(), signal.raise_signal, number)
        time.sleep(10)
    assert signal.getsignal(number) == before
