import pytest

from prefdiff_spark._method.weights import Diffusion, Term, k, one_over_sum_of_k


@pytest.mark.parametrize("half_life", [None, 7])
def test_m_keeps_its_own_power_beside_another_sink(half_life):
    written = Diffusion(source=k(-1), relay=one_over_sum_of_k(-0.2), sink=k(-0.9))
    used = written.timed(half_life, None)
    assert (used.relay.over, used.sink.term) == (Term(-0.2, half_life), Term(-0.9, half_life))
