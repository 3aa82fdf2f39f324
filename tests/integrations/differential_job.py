"""Each shape of script runs under DDP, and under AsyDAGP at equal and unequal speeds. All must agree."""

import copy
import pickle
import random
import sys
import warnings

import pytest
import torch.distributed as dist

from tests.integrations import scripts
from tests.integrations.scripts import RANK, SIZE, Script, Shape

SHAPES = [
    Shape(logs="gather", evaluates="epochs"),
    Shape(bound="break", logs="gather"),
    Shape(bound="while"),
    Shape(bound="endless"),
    Shape(evaluates="steps", schedule="plateau", stops_early=True),
    Shape(evaluates="long kept"),
    Shape(workers=1),
    Shape(logs="all_reduce", accumulation=2, streams=True),
    Shape(evaluates="training set", shuffles=True),
    Shape(zips=True, schedule="tenths"),
    Shape(bound="prefetch"),
    Shape(evaluates="own data", schedule="plateau", stops_early=True),
    Shape(bound="no loader", evaluates="own data", schedule="plateau"),
    Shape(bound="no loader", evaluates="kept"),
    Shape(evaluates="rank 0"),
    Shape(schedule="by hand"),
]


def random_shape(seed):
    draw = random.Random(seed)
    bound = draw.choice(["epochs", "break", "endless", "no loader"])
    evaluates = draw.choice(["", "steps", "kept", "long kept", "own data", "rank 0", "epochs" * (bound == "epochs")])
    return Shape(
        bound,
        draw.choice(["", "gather", "all_reduce", "barrier"]),
        evaluates,
        draw.choice(["steps", "plateau"] if evaluates else ["steps"]),
        stops_early=bool(evaluates) and draw.random() < 0.3,
        accumulation=draw.choice([1, 2]),
        shuffles=draw.random() < 0.3,
    )


def on_all_ranks(value):
    dist.all_gather_object(values := [None] * SIZE, value)
    return values


def compare(framework, shape):
    ddp = Script(framework(ours=False), shape, 0).run()
    for pause in (0.003, 0.03 if RANK == 0 else 0.003):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = Script(framework(ours=True), shape, pause).run()
        said = [str(each.message) for each in caught if each.category is RuntimeWarning]
        lr, expected_lr = (each.optimizer.param_groups[0]["lr"] for each in (ours, ddp))
        outcome = [each.tolist() for each in ours.plain.parameters()], ours.saved, lr, ours.evaluations
        assert on_all_ranks(outcome) == [outcome] * SIZE, outcome
        assert [rows for rows, *_ in ours.evaluations] == [rows for rows, *_ in ddp.evaluations]
        assert lr == pytest.approx(expected_lr) and ours.plain.trained_on == ddp.plain.trained_on
        assert all("batches(loader, epochs)" in text or "call average" in text for text in said), said
        assert len(said) == len({text[-40:] for text in said}), said
        assert copy.deepcopy(ours.plain).eval() is not ours.plain and b"asydagp" not in pickle.dumps(ours.plain)
        ours.optimizer.optimizer.finish()


if __name__ == "__main__":
    framework, seeds = getattr(scripts, sys.argv[1]), range(*map(int, sys.argv[2:4]))
    for shape in [*(SHAPES[int(index)] for index in sys.argv[4:] or range(len(SHAPES))), *map(random_shape, seeds)]:
        print(f"rank {RANK} tries {shape}", flush=True)
        compare(framework, shape)
    print(f"rank {RANK} is done", flush=True)
    dist.destroy_process_group()
