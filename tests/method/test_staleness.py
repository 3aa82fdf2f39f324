"""Telling a slow rank from one whose news is late or rare."""

import pytest

from torch_asydagp.method.staleness import Speeds


def evenness(other, period=1):
    """`other(step)` is the neighbour's count, as rank 0 knows it at that step. Rank 2 is never heard of."""
    speeds = Speeds(0, [7, 90, 0])
    return [speeds.evenness([7 + step, 90 + other(step), 0], range(3), period) for step in range(200)]


@pytest.mark.parametrize("other", [lambda step: step // 5, lambda step: 5 * step], ids=["slower", "quicker"])
def test_both_ends_find_the_ratio_of_their_speeds(other):
    assert evenness(other)[-1] == pytest.approx(0.2, abs=0.01)


def test_late_or_rare_counts_are_not_low_ones():
    assert min(evenness(lambda step: max(0, step - 30))[32:]) == 1
    assert min(evenness(lambda step: step // 20 * 20, period=20)[21:]) == 1
