// The twin of `step_reference.py`. The structs are packed by `step.py`, and have only 8-byte fields.
#include <cmath>
#include <vector>

#include "loops.h"

namespace {

constexpr double DIVERGED = 1e18;

enum Kind { ADVANCE, SETTLE, GAUGE };
enum Sum { NORM, DISAGREEMENT, STATIONARITY, PRODUCT, SUMS };
enum Row { GRADIENT, NEWS, FED, MOVE };

template <class T> struct Vectors {
    T *x, *g, *h, *p, *n, *move, *velocity, *sums, *samples;
    Index every, sampled;
};

struct Terms {
    double rho, alpha, gamma, eta, theta, rate, lead, drain, self_weight;
    double was_ahead[2], ahead[2], repeat, outer, follow, sign, ridge, lr, mu;
    Index wraps, stores, measures;
    double idle, weight, clip, limit;
};

template <class T> struct Slot {
    T *values;
    const T *gradient;
    Index start, count, is_trained;
};

template <class T> struct Heard {
    const T *a, *b;
    double w, q;
    Index is_partial, mixed[2][2];
};

template <class T> struct Pass {
    Vectors<T> v;
    Terms terms;
    const Heard<T> *heard;
    Index neighbors;
};

// One step's numbers, in the type of the values.
template <class T> struct Factors {
    T sign, weight, ridge, lr, mu, theta, rho, alpha, smoothing, lead, on_own, on_excess, on_error, on_zero;
    T was_ahead[2], ahead[2], repeat, outer, follow, clip, limit, idle;

    explicit Factors(const Terms &t)
        : sign(t.sign),
          weight(t.sign * t.weight),
          ridge(t.ridge),
          lr(t.lr),
          mu(t.mu),
          theta(t.theta),
          rho(t.rho),
          alpha(t.alpha),
          smoothing(1 - t.gamma),
          lead(t.lead),
          on_own(-t.self_weight * t.rate / (1 - t.gamma)),
          on_excess(t.eta * (1 - t.gamma) * (1 - t.theta)),
          on_error(t.eta * (1 - t.gamma) * t.theta),
          on_zero((t.eta * t.theta + t.drain) * (1 - t.gamma)),
          was_ahead{T(t.was_ahead[0]), T(t.was_ahead[1])},
          ahead{T(t.ahead[0]), T(t.ahead[1])},
          repeat(t.repeat),
          outer(t.outer),
          follow(t.follow),
          clip(t.clip),
          limit(t.limit),
          idle(t.idle) {}
};

template <class T> struct Neighbor {
    const T *a, *b;
    T w, q;  // w is that of a running mean.
};

// The update of one slot's values, over a stretch in which the weights stay the same. V is one T, or several.
template <class T> struct Update {
    const Vectors<T> v;
    const Factors<T> f;
    const bool wraps, stores, measures, clips, is_trained;
    T *const y;
    const T *const gradient;
    const Index start;
    const Neighbor<T> *const first, *const last;

    template <class V> INLINED V correction(V g, V flow) const { return first < last ? g + f.theta * (flow - g) : g; }

    template <class V, bool samples> INLINED void gauge(Index at, V *sums) const {
        V error{}, flow = f.on_own * load<V>(v.p + at);
        if (gradient) error = f.weight * load<V>(gradient + (at - start));
        for (const Neighbor<T> *u = first; u < last; u++) flow += u->q * load<V>(u->b + at);
        error -= correction(v.g ? load<V>(v.g + at) : V{}, flow);
        sums[NORM] += error * error;
        if constexpr (samples) sample(FED, at) = error;
    }

    template <class V, bool samples> INLINED void advance(Index at, V *sums) const {
        V x = load<V>(y + (at - start)), error{}, g{}, p = load<V>(v.p + at), n{}, move{}, velocity{};
        if (v.g) g = load<V>(v.g + at);
        if (v.move) move = load<V>(v.move + at), x -= f.was_ahead[0] * move;
        if (v.velocity) velocity = load<V>(v.velocity + at), x -= f.was_ahead[1] * velocity;
        if (gradient) error = f.weight * load<V>(gradient + (at - start));
        const V on_error = error == 0 ? V{} + f.on_zero : V{} + f.on_error;
        if (v.n) n = load<V>(v.n + at);
        V flow = f.on_own * p, mixed = x;
        for (const Neighbor<T> *u = first; u < last; u++) {
            flow += u->q * load<V>(u->b + at);
            if (u->w) mixed += u->w * (load<V>(u->a + at) - mixed);
        }
        if (clips) {
            const V kept = correction(g, flow), limit = V{} + f.limit, rest = f.clip * (error - kept);
            error = kept + (rest > limit ? limit : rest < -limit ? -limit : rest);
        }
        error += f.ridge * x;
        if (measures) {
            V gap{};
            for (const Neighbor<T> *u = first; u < last; u++) gap += (load<V>(u->a + at) - x) / T(last - first);
            sums[DISAGREEMENT] += gap * gap;
            sums[STATIONARITY] += (error - flow + n) * (error - flow + n);
        }
        if constexpr (samples) sample(GRADIENT, at) = error;
        error -= g;
        if (first < last) {
            const V excess = flow - g;
            error -= f.theta * excess;
            store(v.p + at, p + (f.on_excess * excess - on_error * error));
            if (v.g) {
                const V h = load<V>(v.h + at);
                store(v.g + at, g + (f.alpha * (h - g) + f.rho * error - f.lead * n));
                store(v.h + at, h + f.smoothing * (flow - h));
            }
        }
        if (v.move) mixed += f.repeat * move;
        if (v.velocity) {
            mixed += f.outer * velocity;
            store(v.velocity + at, velocity + f.follow * (mixed - x + T(f.outer > 0) * move - velocity));
        }
        if (f.idle) mixed = (p == 0) & (error == 0) ? f.idle * x : mixed;
        sums[PRODUCT] += error * n;
        error += n;
        if constexpr (samples) {
            sample(FED, at) = error, sample(NEWS, at) = 0;
            for (const Neighbor<T> *u = first; u < last; u++) sample(NEWS, at) += u->b[at];
        }
        if (!wraps) return land(at, mixed - f.lr * error, V{}, sums);
        if (v.move) store(v.move + at, is_trained ? mixed : load<V>(y + (at - start)));
        if (is_trained) store(y + (at - start), mixed);
        store(v.x + at, f.sign * (error - f.ridge * x));
    }

    template <class V, bool samples> INLINED void settle(Index at, V *sums) const {
        V x = load<V>(y + (at - start)), move{}, offset{};
        if (v.move) store(v.move + at, move = x - load<V>(v.move + at));
        if (v.velocity) offset = f.ahead[1] * load<V>(v.velocity + at);
        land(at, x, offset + f.ahead[0] * move, sums);
        if constexpr (samples) sample(MOVE, at) = move;
    }

    // Turn the moved x into z, and put the parameters there unless a projection is to come or it has diverged.
    template <class V> INLINED void land(Index at, V x, V offset, V *sums) const {
        if (v.n) x += f.mu * load<V>(v.n + at);
        store(v.x + at, x);
        sums[NORM] += x * x;
        if (stores) store(y + (at - start), x * x < T(DIVERGED * DIVERGED) ? x + offset : load<V>(y + (at - start)));
    }

    INLINED T &sample(Row row, Index at) const { return v.samples[row * v.sampled + at / v.every]; }

    template <class V, bool samples> INLINED void at(Kind kind, Index at, V *sums) const {
        if (kind == ADVANCE) advance<V, samples>(at, sums);
        if (kind == SETTLE) settle<V, samples>(at, sums);
        if (kind == GAUGE) gauge<V, samples>(at, sums);
    }
};

// Set the weights for the values from `at` on, and return where they next change.
template <class T> INLINED Index weigh(const Pass<T> &pass, Index at, Index stop, Neighbor<T> *neighbors) {
    double total = 1;
    for (Index u = 0; u < pass.neighbors; u++) total -= pass.heard[u].is_partial ? 0 : pass.heard[u].w;
    for (Index u = 0; u < pass.neighbors; u++) {
        const Heard<T> &heard = pass.heard[u];
        double w = heard.is_partial || !heard.w ? 0 : std::min(1.0, heard.w / (total += heard.w));
        for (auto &where : heard.mixed) {
            if (where[0] <= at && at < where[1]) w = heard.w;
            for (Index end : where) stop = end > at ? std::min(stop, end) : stop;
        }
        neighbors[u] = {heard.a, heard.b, T(w), T(heard.q * pass.terms.rate / (1 - pass.terms.gamma))};
    }
    return stop;
}

template <class T, Kind kind>
VECTORISED void chunk(const Pass<T> &pass, const Slot<T> &slot, Index at, Index end, Neighbor<T> *neighbors,
                      double *sums) {
    using V = Lanes<T>;
    const Terms &t = pass.terms;
    const Update<T> update{pass.v,
                           Factors<T>(t),
                           bool(t.wraps),
                           t.stores && slot.is_trained,
                           bool(t.measures),
                           t.clip < 1 || t.limit < INFINITY,
                           bool(slot.is_trained),
                           slot.values,
                           slot.gradient,
                           slot.start,
                           neighbors,
                           neighbors + pass.neighbors};
    const Index every = pass.v.every;
    V wide[SUMS] = {};
    T single[SUMS] = {};
    for (Index pick = pass.v.samples ? (at + every - 1) / every * every : end; at < end;) {
        for (const Index change = weigh(pass, at, end, neighbors); at < change;) {
            const Index stop = std::min(change, pick);
            for (; at + LANES<T> <= stop; at += LANES<T>) update.template at<V, false>(kind, at, wide);
            for (; at < stop; at++) update.template at<T, false>(kind, at, single);
            if (at < change) update.template at<T, true>(kind, at++, single), pick += every;
        }
    }
    for (int sum = 0; sum < SUMS; sum++) {
        sums[sum] += single[sum];
        for (int lane = 0; lane < LANES<T>; lane++) sums[sum] += wide[sum][lane];
    }
}

template <class T>
void run(Kind kind, const void *vectors, const Terms *terms, const void *all_slots, Index count, const void *heard,
         Index neighbors, int threads) {
    const Pass<T> pass{*static_cast<const Vectors<T> *>(vectors), *terms, static_cast<const Heard<T> *>(heard),
                       neighbors};
    const Slot<T> *slots = static_cast<const Slot<T> *>(all_slots);
    const Index length = slots[count - 1].start + slots[count - 1].count - slots[0].start;
    const auto work = kind == ADVANCE ? chunk<T, ADVANCE> : kind == SETTLE ? chunk<T, SETTLE> : chunk<T, GAUGE>;
    double sums[SUMS] = {};
#pragma omp parallel num_threads(threads) if (length >= WORTH_THREADS) reduction(+ : sums[ : SUMS])
    {
        std::vector<Neighbor<T>> weighed(neighbors);
        for (const Slot<T> *slot = slots; slot < slots + count; slot++) {
            const Index stop = slot->start + slot->count;
#pragma omp for schedule(static) nowait
            for (Index at = slot->start; at < stop; at += CHUNK)
                work(pass, *slot, at, std::min(stop, at + CHUNK), weighed.data(), sums);
        }
    }
    for (int sum = 0; sum < SUMS; sum++) pass.v.sums[sum] += sums[sum];
}

// Only NaN and infinity give anything but zero when multiplied by it. Four totals hide each addition's latency.
template <class T> VECTORISED bool is_finite(const T *values, Index count) {
    Lanes<T> totals[4] = {};
    Index at = 0;
    for (; at + 4 * LANES<T> <= count; at += 4 * LANES<T>)
        for (int part = 0; part < 4; part++) totals[part] += load<Lanes<T>>(values + at + part * LANES<T>) * 0;
    T total = 0;
    for (; at < count; at++) total += values[at] * 0;
    for (int lane = 0; lane < LANES<T>; lane++)
        total += totals[0][lane] + totals[1][lane] + totals[2][lane] + totals[3][lane];
    return total == 0;
}

struct Span {
    const char *values;
    Index count, width;
};

}  // namespace

EXPORTED void step_pass(int width, int kind, const void *vectors, const void *terms, const void *slots, Index count,
                        const void *heard, Index neighbors, int threads) {
    (width == 4 ? run<float> : run<double>)(Kind(kind), vectors, static_cast<const Terms *>(terms), slots, count,
                                            heard, neighbors, threads);
}

EXPORTED int all_finite(const void *all_spans, Index count, int threads) {
    const Span *spans = static_cast<const Span *>(all_spans);
    Index length = 0;
    for (Index at = 0; at < count; at++) length += spans[at].count;
    bool holds = true;
#pragma omp parallel num_threads(threads) if (length >= WORTH_THREADS) reduction(&& : holds)
    for (const Span *span = spans; span < spans + count; span++) {
#pragma omp for schedule(static) nowait
        for (Index at = 0; at < span->count; at += CHUNK) {
            const char *values = span->values + at * span->width;
            const Index size = std::min(CHUNK, span->count - at);
            holds = holds && (span->width == 4 ? is_finite((const float *)values, size)
                                               : is_finite((const double *)values, size));
        }
    }
    return holds;
}
