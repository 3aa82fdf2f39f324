import time

import numpy as np
import pytest
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints

pytestmark = pytest.mark.processes


def test_each_rank_writes_its_own_run_with_what_stats_returns(tmp_path):
    def train(rank):
        x, opt = quadratic.make(rank, constrained=True, writer=tmp_path)
        quadratic.solve(rank, x, opt)
        return opt.stats()

    for rank, stats in enumerate(run(3, train)):
        events = EventAccumulator(str(tmp_path / f"rank{rank}")).Reload()
        source, target = f"from_{(rank - 1) % 3}", f"to_{(rank + 1) % 3}"
        assert set(events.Tags()["scalars"]) == {
            *(f"asydagp/{name}" for name in ("disagreement", "stationarity", "projection_distance")),
            *("asydagp/steps_per_second", "asydagp/live_ranks", f"asydagp_staleness/{source}"),
            *(f"asydagp_{unit}/{link}" for unit in ("messages", "bytes") for link in (source, target)),
        }
        first, *_, last = events.Scalars("asydagp/stationarity")
        assert (first.step, last.step) == (1, stats["steps"])
        assert last.value == pytest.approx(stats["stationarity"]) and last.value < 1e-7 < 1 < first.value
        assert stats[f"bytes/{target}"] > stats[f"messages/{target}"] * 2 * 8 * quadratic.DIMENSION > 0


def test_values_against_a_step_worked_by_hand():
    def train(rank):
        x = quadratic.variable(3.0 * rank)
        with AsyDAGP([x], lr=0.5, constraint=constraints.Box(None, 1.0), init_sync=False) as opt:
            if rank == 0:
                opt.step()
            while rank == 1 and not opt.stats()["messages/from_0"]:
                time.sleep(0.001)
            x.grad = -2 * x.detach().sign()
            seen = []
            for _ in range(4 * rank):
                opt.step()
                seen.append(opt.stats())
            dist.barrier()
        return seen

    seen = run(2, train)[1]
    # z = (3 + 0) / 2 + 0.5 * 2 = 2.5 in each value, projected to 1.
    per_value = {"disagreement": 3.0, "stationarity": 2.0, "projection_distance": 1.5}
    assert {name: seen[0][name] / np.sqrt(quadratic.DIMENSION) for name in per_value} == pytest.approx(per_value)
    assert [stats["staleness/from_0"] for stats in seen] == [0, 1, 2, 3]
