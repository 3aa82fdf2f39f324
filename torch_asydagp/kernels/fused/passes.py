"""The twin of `step_reference.py`. `fused.step` fills the tables.

`numbers` has a row for each run's terms, which ends in a w and a q for each neighbour. `stretches` has the four ends
of those in which each neighbour's w holds. A program leaves its part of the `Sums` in its own row of `partials`, so
that their total is the same at every run. A vector that is None costs nothing.
"""

import triton
import triton.language as tl

from .slots import CLIP, GRADIENT, IS_TRAINED, LANES, PLACE, START, TARGET, TERMS, VALUES, find, read, rounded, write

SIGN, WEIGHT, RIDGE, LR, MU, IDLE, STORES, MEASURES = map(tl.constexpr, range(8))
THETA, RHO, ALPHA, SMOOTHING, LEAD, ON_OWN, ON_EXCESS, ON_ERROR, ON_ZERO = map(tl.constexpr, range(8, 17))
WAS_ON_MOVE, WAS_ON_VELOCITY, ON_MOVE, ON_VELOCITY, REPEAT, OUTER, FOLLOW, NEIGHBORS = map(tl.constexpr, range(17, 25))
NORM, DISAGREEMENT, STATIONARITY, PRODUCT, SUMS = map(tl.constexpr, range(5))
SAMPLED_GRADIENT, SAMPLED_B, SAMPLED_FED, SAMPLED_MOVE = map(tl.constexpr, range(4))
DIVERGED = tl.constexpr(1e18)
_jit = triton.jit(
    do_not_specialize=["slots", "every", "sampled"],
    do_not_specialize_on_alignment=["table", "stretches", "numbers", "partials", "samples", "flaws"],
)


@_jit
def inspect(
    table: tl.tensor,
    slots: tl.tensor,
    flaws: tl.tensor,
    VALUE_TYPE: tl.constexpr,
    GRADIENT_TYPE: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> None:
    row, first, stop = find(table, slots)
    is_bad = tl.zeros((8 * LANES,), tl.int1)
    while first < stop:
        index = first + tl.arange(0, 8 * LANES)
        gradient = read(row + GRADIENT, index, index < stop, GRADIENT_TYPE, flaws.dtype.element_ty, IS_STRIDED)
        is_bad |= ~_is_finite(gradient)
        first += 8 * LANES
    _report(flaws, row, is_bad)


@_jit
def gauge(
    table: tl.tensor,
    slots: tl.tensor,
    numbers: tl.tensor,
    partials: tl.tensor,
    samples: tl.tensor,
    every: tl.tensor,
    sampled: tl.tensor,
    g: tl.tensor,
    p: tl.tensor,
    b: tl.tuple,
    VALUE_TYPE: tl.constexpr,
    GRADIENT_TYPE: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> None:
    dtype: tl.constexpr = p.dtype.element_ty
    row, first, stop = find(table, slots)
    terms, start, norm = numbers + tl.load(row + TERMS), tl.load(row + START), tl.zeros((LANES,), dtype)
    while first < stop:
        index = first + tl.arange(0, LANES)
        at, inside = start + index, index < stop
        error = read(row + GRADIENT, index, inside, GRADIENT_TYPE, dtype, IS_STRIDED) * tl.load(terms + WEIGHT)
        flow, _ = _flow(terms, tl.load(p + at, inside, 0), b, at, inside)
        error -= _correction(terms, _load(g, at, inside, dtype), flow, len(b))
        norm += error * error
        _sample(samples, SAMPLED_FED, every, sampled, start + first, inside, error)
        first += LANES
    _add_up(partials, norm, None, None, None)


@_jit
def advance(
    table: tl.tensor,
    slots: tl.tensor,
    numbers: tl.tensor,
    partials: tl.tensor,
    samples: tl.tensor,
    every: tl.tensor,
    sampled: tl.tensor,
    x: tl.tensor,
    n: tl.tensor,
    move: tl.tensor,
    velocity: tl.tensor,
    g: tl.tensor,
    h: tl.tensor,
    p: tl.tensor,
    a: tl.tuple,
    b: tl.tuple,
    stretches: tl.tensor,
    flaws: tl.tensor,
    WRAPS: tl.constexpr,
    VALUE_TYPE: tl.constexpr,
    GRADIENT_TYPE: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> None:
    """`method.rule` has the letters. Here those of the vectors are addresses, and `old_` stands before their values."""
    dtype: tl.constexpr = x.dtype.element_ty
    row, first, stop = find(table, slots)
    terms, start, clip = numbers + tl.load(row + TERMS), tl.load(row + START), tl.load(row + CLIP)
    bounds = clip.to(tl.pointer_type(dtype))
    factor, limit = tl.load(bounds, clip != 0, 1), tl.load(bounds + 1, clip != 0, 1)
    is_trained, measures = tl.load(row + IS_TRAINED) != 0, tl.load(terms + MEASURES).to(tl.int32) != 0
    ridge, outer, idle = tl.load(terms + RIDGE), tl.load(terms + OUTER), tl.load(terms + IDLE)
    norm = tl.zeros((LANES,), dtype)
    disagreement, stationarity, product, is_bad = norm, norm, norm, tl.zeros((LANES,), tl.int1)
    while first < stop:
        index = first + tl.arange(0, LANES)
        at, inside = start + index, index < stop
        y = read(row + VALUES, index, inside, VALUE_TYPE, dtype, IS_STRIDED)
        error = read(row + GRADIENT, index, inside, GRADIENT_TYPE, dtype, IS_STRIDED) * tl.load(terms + WEIGHT)
        old_p, old_n = tl.load(p + at, inside, 0), _load(n, at, inside, dtype)
        old_g, old_h = _load(g, at, inside, dtype), _load(h, at, inside, dtype)
        old_move, old_velocity = _load(move, at, inside, dtype), _load(velocity, at, inside, dtype)
        heard = _heard(terms, a, stretches, at, inside, measures)
        flow, news = _flow(terms, old_p, b, at, inside)

        offset = tl.load(terms + WAS_ON_MOVE) * old_move + tl.load(terms + WAS_ON_VELOCITY) * old_velocity
        old_x = y - offset
        if VALUE_TYPE != dtype:  # noqa: SIM300  # It keeps its extra digits where the user changed nothing.
            kept = tl.load(x + at, inside, 0)
            old_x = tl.where(rounded(kept + offset, VALUE_TYPE) == y, kept, old_x)
        on_error = tl.where(error == 0, tl.load(terms + ON_ZERO), tl.load(terms + ON_ERROR))
        correction = _correction(terms, old_g, flow, len(b))
        rest = factor * (error - correction)
        error = tl.where(clip != 0, correction + tl.minimum(tl.maximum(rest, -limit), limit), error)
        if flaws is not None:
            is_spoilt = ~_is_finite(y)
            old_x = tl.where(is_spoilt, tl.load(x + at, is_spoilt, 0), old_x)
            is_bad |= is_spoilt
            error = tl.where(tl.load(flaws) != 0, correction, error)
            on_error = tl.where(tl.load(flaws) != 0, tl.load(terms + ON_ERROR), on_error)
        error += ridge * old_x
        _sample(samples, SAMPLED_GRADIENT, every, sampled, start + first, inside, error)
        _sample(samples, SAMPLED_B, every, sampled, start + first, inside, news)

        mixed, gap = old_x, tl.zeros_like(old_x)
        for u in tl.static_range(len(a)):
            mixed = tl.where(heard[u][1] != 0, mixed + heard[u][1] * (heard[u][0] - mixed), mixed)
            gap += (heard[u][0] - old_x) / len(a)
        disagreement += tl.where(measures, gap * gap, 0)
        stationarity += tl.where(measures, (error - flow + old_n) * (error - flow + old_n), 0)

        error -= old_g
        if len(b) > 0:
            excess = flow - old_g
            error -= tl.load(terms + THETA) * excess
            tl.store(p + at, old_p + (tl.load(terms + ON_EXCESS) * excess - on_error * error), inside)
            if g is not None:
                change = tl.load(terms + ALPHA) * (old_h - old_g) + tl.load(terms + RHO) * error
                tl.store(g + at, old_g + (change - tl.load(terms + LEAD) * old_n), inside)
                tl.store(h + at, old_h + tl.load(terms + SMOOTHING) * (flow - old_h), inside)
        mixed += tl.load(terms + REPEAT) * old_move
        if velocity is not None:
            mixed += outer * old_velocity
            change = mixed - old_x + tl.where(outer > 0, old_move, 0) - old_velocity
            tl.store(velocity + at, old_velocity + tl.load(terms + FOLLOW) * change, inside)
        mixed = tl.where(idle != 0, tl.where((old_p == 0) & (error == 0), idle * old_x, mixed), mixed)
        product += error * old_n
        error += old_n
        _sample(samples, SAMPLED_FED, every, sampled, start + first, inside, error)

        if WRAPS:
            is_moved = is_trained if VALUE_TYPE == dtype else True  # noqa: SIM300
            write(row + TARGET, index, inside & is_moved, mixed, dtype, IS_STRIDED)
            if move is not None:
                tl.store(move + at, tl.where(is_moved, mixed, y), inside)
            tl.store(x + at, tl.load(terms + SIGN) * (error - ridge * old_x), inside)
        else:
            z = mixed - tl.load(terms + LR) * error + tl.load(terms + MU) * old_n
            norm += _land(row, terms, x, index, inside, z, z, VALUE_TYPE, IS_STRIDED)
        first += LANES
    _add_up(partials, norm, disagreement, stationarity, product)
    if flaws is not None:
        _report(flaws + 1, row, is_bad)


@_jit
def settle(
    table: tl.tensor,
    slots: tl.tensor,
    numbers: tl.tensor,
    partials: tl.tensor,
    samples: tl.tensor,
    every: tl.tensor,
    sampled: tl.tensor,
    x: tl.tensor,
    n: tl.tensor,
    move: tl.tensor,
    velocity: tl.tensor,
    VALUE_TYPE: tl.constexpr,
    GRADIENT_TYPE: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> None:
    dtype: tl.constexpr = x.dtype.element_ty
    row, first, stop = find(table, slots)
    terms, start, norm = numbers + tl.load(row + TERMS), tl.load(row + START), tl.zeros((LANES,), dtype)
    while first < stop:
        index = first + tl.arange(0, LANES)
        at, inside = start + index, index < stop
        moved = read(row + TARGET, index, inside, dtype, dtype, IS_STRIDED)
        z = moved + tl.load(terms + MU) * _load(n, at, inside, dtype)
        offset = tl.load(terms + ON_VELOCITY) * _load(velocity, at, inside, dtype)
        if move is not None:
            d = moved - tl.load(move + at, inside, 0)
            tl.store(move + at, d, inside)
            _sample(samples, SAMPLED_MOVE, every, sampled, start + first, inside, d)
            offset += tl.load(terms + ON_MOVE) * d
        norm += _land(row, terms, x, index, inside, z, z + offset, VALUE_TYPE, IS_STRIDED)
        first += LANES
    _add_up(partials, norm, None, None, None)


@triton.jit
def _load(vector: tl.tensor, at: tl.tensor, inside: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    return tl.zeros(at.shape, dtype) if vector is None else tl.load(vector + at, inside, 0)


@triton.jit
def _heard(
    terms: tl.tensor, a: tl.tuple, stretches: tl.tensor, at: tl.tensor, inside: tl.tensor, measures: tl.tensor
) -> tl.tuple:
    """Return each neighbour's a and w. An a is read only where it is needed."""
    heard = ()
    for u in tl.static_range(len(a)):
        ends = stretches + 4 * u
        is_new = (tl.load(ends) <= at) & (at < tl.load(ends + 1)) | (tl.load(ends + 2) <= at) & (at < tl.load(ends + 3))
        w = tl.where(is_new, tl.load(terms + NEIGHBORS + 2 * u), 0)
        heard = heard + ((tl.load(a[u] + at, inside & ((w != 0) | measures), 0), w),)  # type: ignore[assignment]  # noqa: RUF005
    return heard


@triton.jit
def _flow(terms: tl.tensor, old_p: tl.tensor, b: tl.tuple, at: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, ...]:
    """Also return the sum of the neighbours' b."""
    flow, news = tl.load(terms + ON_OWN) * old_p, tl.zeros_like(old_p)
    for u in tl.static_range(len(b)):
        theirs = tl.load(b[u] + at, inside, 0)
        flow += tl.load(terms + NEIGHBORS + 2 * u + 1) * theirs
        news += theirs
    return flow, news


@triton.jit
def _correction(terms: tl.tensor, old_g: tl.tensor, flow: tl.tensor, neighbors: tl.constexpr) -> tl.tensor:
    return old_g + tl.load(terms + THETA) * (flow - old_g) if neighbors > 0 else old_g


@triton.jit
def _land(
    row: tl.tensor,
    terms: tl.tensor,
    x: tl.tensor,
    index: tl.tensor,
    inside: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    VALUE_TYPE: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> tl.tensor:
    """Return z's square. The parameters get y, unless a projection is to come or z has diverged."""
    tl.store(x + tl.load(row + START) + index, z, inside)
    stores = (tl.load(terms + STORES).to(tl.int32) != 0) & (tl.load(row + IS_TRAINED) != 0)
    write(row + VALUES, index, inside & stores & (tl.abs(z) < DIVERGED), y, VALUE_TYPE, IS_STRIDED)
    return z * z


@triton.jit
def _sample(
    samples: tl.tensor,
    field: tl.constexpr,
    every: tl.tensor,
    sampled: tl.tensor,
    first: tl.tensor,
    inside: tl.tensor,
    values: tl.tensor,
) -> None:
    """`first` is the lanes' place in the vector. Only that is divided in 64 bits, which is slow."""
    if samples is not None:
        beyond = (first % every).to(tl.int32) + tl.arange(0, LANES)
        tl.store(samples + field * sampled + first // every + beyond // every, values, inside & (beyond % every == 0))


@triton.jit
def _add_up(
    partials: tl.tensor, norm: tl.tensor, disagreement: tl.tensor, stationarity: tl.tensor, product: tl.tensor
) -> None:
    field = tl.arange(0, SUMS)
    sums = tl.where(field == NORM, tl.sum(norm), 0)
    if product is not None:
        sums = tl.where(field == DISAGREEMENT, tl.sum(disagreement), sums)
        sums = tl.where(field == STATIONARITY, tl.sum(stationarity), sums)
        sums = tl.where(field == PRODUCT, tl.sum(product), sums)
    tl.store(partials + tl.program_id(0) * SUMS + field, sums)


@triton.jit
def _is_finite(values: tl.tensor) -> tl.tensor:
    return tl.abs(values) < float("inf")


@triton.jit
def _report(flaw: tl.tensor, row: tl.tensor, is_bad: tl.tensor) -> None:
    if tl.max(is_bad.to(tl.int32)) > 0:
        tl.atomic_max(flaw, (tl.load(row + PLACE) + 1).to(flaw.dtype.element_ty))
