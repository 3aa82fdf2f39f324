"""Each shape of script runs under DDP, and under AsyDAGP at equal and unequal speeds. All must agree."""

import copy
import gc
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
    for pause in (0.003, 0.03 if RANK == SIZE - 1 else 0.003):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = Script(framework(ours=True), shape, pause).run()
        said = [str(each.message) for each in caught if each.category is RuntimeWarning]
        lr, expected_lr = (each.optimizer.param_groups[0]["lr"] for each in (ours, ddp))
        outcome = [each.tolist() for each in ours.plain.parameters()], ours.saved, lr, ours.evaluations
        assert on_all_ranks(outcome) == [outcome] * SIZE, outcome
        assert [rows for rows, *_ in ours.evaluations] == [rows for rows, *_ in ddp.evaluations]
        is_free = shape.logs in ("", "gather") and shape.evaluates in ("", "epochs", "training set")
        is_free &= not shape.zips and shape.bound != "no loader"
        # A step is some 3% of the lr. Quick ranks overshoot an epoch's end by a few, and more by the end of a `while`.
        slack = 0 if not is_free or shape.schedule == "plateau" else 0.4 if shape.bound == "while" else 0.1
        assert lr == pytest.approx(expected_lr, rel=slack + 1e-9)
        check_samples(ours.plain.trained_on, ddp.plain.trained_on, shape, is_free)
        assert len(said) <= 1 and all("scripts.py:" in text or "without computing" in text for text in said), said
        if is_free and shape.bound == "epochs":
            assert not said
        assert copy.deepcopy(ours.plain).eval() is not ours.plain and b"asydagp" not in pickle.dumps(ours.plain)
        ours.optimizer.optimizer.finish()


def check_samples(ours, ddp, shape, is_free):
    """Each rank goes evenly round the shard that it has under DDP. Together they take as many."""
    totals = [sum(on_all_ranks(sum(each.values()))) for each in (ours, ddp)]
    if not is_free:
        assert totals[0] == totals[1]
    elif shape.bound == "epochs":
        assert totals[0] >= totals[1]
    if not shape.shuffles and shape.bound != "prefetch":  # That trains on each batch a turn late, even when passing.
        counts = [ours[row] for row in ddp]
        assert ours.keys() <= ddp.keys() and max(counts) - min(counts) <= 1, ours
        assert is_free or ours == ddp


def an_lr_set_by_hand_brings_the_ranks_in_step(framework):
    with pytest.warns(RuntimeWarning, match="script sets it by its own count") as caught:
        ours = Script(framework(ours=True), Shape(schedule="by hand"), 0.1 if RANK == SIZE - 1 else 0.003).run()
    assert sum(each.category is RuntimeWarning for each in caught) == 1
    # A quick rank may do nearly all of the first epoch, and then takes one batch in each of the others.
    assert 0 <= ours.steps - scripts.EPOCHS * scripts.BATCHES <= (0 if RANK == SIZE - 1 else 2), ours.steps
    ours.optimizer.optimizer.finish()


if __name__ == "__main__":
    framework, seeds = getattr(scripts, sys.argv[1]), range(*map(int, sys.argv[2:4]))
    for shape in [*(SHAPES[int(index)] for index in sys.argv[4:] or range(len(SHAPES))), *map(random_shape, seeds)]:
        print(f"rank {RANK} tries {shape}", flush=True)
        compare(framework, shape)
        gc.freeze()  # Later searches of the heap then leave out what that has imported.
    an_lr_set_by_hand_brings_the_ranks_in_step(framework)
    print(f"rank {RANK} is done", flush=True)
    dist.destroy_process_group()
