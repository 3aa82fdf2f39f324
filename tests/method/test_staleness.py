"""Telling a slow rank from one whose news is late or rare."""

import statistics

import numpy as np
import pytest

from torch_asydagp.method.staleness import Speeds


def evenness(other, period=1):
    """`other(step)` is the neighbour's count, as rank 0 knows it at that step. Rank 2 is never heard of."""
    speeds = Speeds(0, [7, 90, 0])
    return [speeds.evenness([7 + step, 90 + other(step), 0], range(3), period) for step in range(200)]


@pytest.mark.parametrize("other", [lambda step: step // 5, lambda step: 5 * step], ids=["slower", "quicker"])
def test_both_ends_find_the_same_evenness(other):
    assert evenness(other)[-1] == pytest.approx(statistics.harmonic_mean([1, 5]) / 3, abs=0.01)


def test_a_straggler_knows_it_at_its_first_step():
    assert Speeds(0, [0, 0]).evenness([0, 20], range(2), 1) == pytest.approx(statistics.harmonic_mean([1, 20]) / 10.5)


def test_many_ranks_whose_speeds_vary_a_little_are_even():
    speeds, rates = Speeds(0, [0] * 64), [1.0, *np.linspace(0.8, 1.2, 63)]
    found = [speeds.evenness([int(rate * step) for rate in rates], range(64), 1) for step in range(50)]
    assert min(found[3:]) > 0.95


def test_late_or_rare_counts_are_not_low_ones():
    assert min(evenness(lambda step: max(0, step - 30))[32:]) == 1
    assert min(evenness(lambda step: step // 20 * 20, period=20)[21:]) == 1
