import errno
import time

import fsspec
import numpy as np
import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2

from tests.support import quadratic
from tests.support.harness import run, shared_array
from torch_asydagp import AsyDAGP, Topology, constraints

pytestmark = pytest.mark.processes


def test_each_rank_writes_its_own_run_with_what_stats_returns(tmp_path):
    def train(rank):
        x, opt = quadratic.make(rank, constrained=True, writer=tmp_path, topology=Topology.ring(3))
        quadratic.solve(rank, x, opt)
        return opt.stats()

    for rank, stats in enumerate(run(3, train)):
        events = EventAccumulator(str(tmp_path / f"rank{rank}")).Reload()
        source, target = f"from_{(rank - 1) % 3}", f"to_{(rank + 1) % 3}"
        assert set(events.Tags()["scalars"]) == {
            *(f"asydagp/{name}" for name in ("disagreement", "stationarity", "projection_distance")),
            *("asydagp/share_of_work", "asydagp/waiting"),
            *("asydagp/steps_per_second", "asydagp/live_ranks", f"asydagp_staleness/{source}"),
            *(f"asydagp_{unit}/{link}" for unit in ("messages", "bytes") for link in (source, target)),
        }
        first, *_, last = events.Scalars("asydagp/stationarity")
        assert 0 <= first.step < last.step <= stats["progress"]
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


def test_the_dashboard_shows_the_straggler_against_the_jobs_progress(tmp_path):
    def train(rank, taken):
        x, opt = quadratic.make(rank, writer=tmp_path, log_interval=0, pace=0.04)
        with opt:
            for _ in opt.steps(mean=30):
                quadratic.step(rank, x, opt)
                taken[rank] += 1
                while rank and taken[0] < 8 * taken[1] and opt.progress < 30:  # As much slower on any machine.
                    time.sleep(0.01)

    run(2, train, shared_array("q", 2), fresh=True)
    quick, slow = (EventAccumulator(str(tmp_path / f"rank{rank}")).Reload() for rank in range(2))
    layout = layout_pb2.Layout.FromString(quick.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    speed, share, waiting = (chart.multiline.tag[0].rstrip("$") for chart in layout.category[0].chart)
    for tag in (speed, share, waiting):
        (*_, ours), (*_, theirs) = quick.Scalars(tag), slow.Scalars(tag)
        assert ours.value > 2 * theirs.value and 24 <= min(ours.step, theirs.step) <= max(ours.step, theirs.step) < 36


def test_curves_do_not_double_back_after_a_restart_from_a_checkpoint(tmp_path):
    saved = None
    for _ in range(2):
        x, opt = quadratic.make(0, writer=tmp_path, log_interval=0)
        if saved:
            opt.load_state_dict(saved)
        with opt:
            for number in opt.steps(20):
                quadratic.step(0, x, opt)
                saved = opt.state_dict() if number == 9 else saved
        time.sleep(1)  # Event files are read in the order of their names, which start with the second.
    events = EventAccumulator(str(tmp_path / "rank0")).Reload()
    assert [event.step for event in events.Scalars("asydagp/stationarity")] == list(range(1, 21))


def test_a_url_goes_to_its_file_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, opt = quadratic.make(0, writer="memory://bucket/run")
    quadratic.solve(0, x, opt)
    assert fsspec.filesystem("memory").ls("bucket/run/rank0") and not list(tmp_path.iterdir())


def test_a_links_totals_outlive_its_far_end():
    def train(rank):
        x, opt = quadratic.make(rank)
        for _ in opt.steps(20):
            quadratic.step(rank, x, opt)
        before = opt.stats()
        if rank:
            opt.__exit__(RuntimeError, RuntimeError(), None)
            return None
        while opt.stats()["live_ranks"] > 1:
            time.sleep(0.01)
        opt.finish()
        return before, opt.stats()

    before, after = run(2, train, fresh=True)[0]
    for name in ("messages/from_1", "messages/to_1", "bytes/from_1", "bytes/to_1"):
        assert after[name] >= before[name] > 0


def test_average_is_the_mean_of_the_live_ranks_latest_values_and_is_drawn(tmp_path):
    def train(rank):
        def wait_for(mean):
            while opt.average("loss", torch.tensor(3.0**rank)) != mean:
                time.sleep(0.01)

        x, opt = quadratic.make(rank, writer=tmp_path, topology=Topology.ring(4))
        assert opt.average(f"of rank {rank} alone", -rank) == -rank
        opt.average("loss", 100.0)
        wait_for((1 + 3 + 9 + 27) / 4)
        dist.barrier()
        if rank == 3:
            return opt.__exit__(RuntimeError, RuntimeError(), None)
        wait_for((1 + 3 + 9) / 3)
        quadratic.step(rank, x, opt)
        opt.finish()

    run(4, train, fresh=True)
    (event,) = EventAccumulator(str(tmp_path / "rank1")).Reload().Scalars("asydagp_average/loss")
    assert event.value == pytest.approx(13 / 3)


@pytest.mark.parametrize(("name", "value"), [(1.0, "loss"), ("loss", torch.ones(2)), ("loss", None)])
def test_average_takes_a_name_and_one_number(name, value):
    opt = quadratic.make(0)[1]
    with pytest.raises(TypeError, match=r"takes a name|one number"):
        opt.average(name, value)
    assert opt.average("loss", 2) == opt.stats()["average/loss"] == 2.0


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("room", [0, 3000])
def test_a_full_disk_costs_the_charts_and_not_the_job(room, tmp_path, monkeypatch):
    def write(self, contents):
        if (written := written_so_far.pop() + len(contents)) > room:
            written_so_far.append(room)
            raise OSError(errno.ENOSPC, "No space left on device")
        written_so_far.append(written)

    written_so_far = [0]
    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", write)
    with pytest.warns(RuntimeWarning, match="the charts end here") as caught:
        x, opt = quadratic.make(0, writer=tmp_path, log_interval=0)
        quadratic.solve(0, x, opt)
    assert len(caught) == 1
    quadratic.assert_all_at([quadratic.values(x)], quadratic.optimum([0]))
