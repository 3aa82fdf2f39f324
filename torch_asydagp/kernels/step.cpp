// The twin of `step_reference.py`. The structs are packed by `step.py`, and have only 8-byte fields.
#include <cmath>
#include <vector>

#include "loops.h"

namespace {

constexpr double DIVERGED = 1e18;

enum Kind { ADVANCE, SETTLE, GAUGE };
enum Sum { NORM, DISAGREEMENT, STATIONARITY, PRODUCT, SUMS };
enum Row { GRADIENT, NEWS, FED, MOVE };

template <class T> constexpr int TILE = 256 / sizeof(T);
template <class T> using Sums = T[SUMS][TILE<T>];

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

// The next value to sample.
struct Pick {
    Index at, column;

    INLINED void skip(Index every) { at += every, column++; }
};

// The update of one slot's values, over a stretch in which the weights stay the same. It takes N values at a time, so
// that they stay in registers, and each test of what applies is paid for only once.
template <class T> struct Update {
    const Vectors<T> v;
    const Factors<T> f;
    const bool wraps, stores, measures, clips, is_trained;
    T *const values;
    const T *const gradients;
    const Index start;
    const Neighbor<T> *const first, *const last;

    template <int N> INLINED void load_gradient(Index at, T *error, T *flow) const {
        if (gradients) {
            const T *gradient = gradients + (at - start);
            EACH error[i] = f.weight * gradient[i];
        } else {
            EACH error[i] = 0;
        }
        const T *p = v.p + at;
        EACH flow[i] = f.on_own * p[i];
        for (const Neighbor<T> *u = first; u < last; u++) {
            const T *b = u->b + at, q = u->q;
            EACH flow[i] += q * b[i];
        }
    }

    template <int N> INLINED void load_correction(Index at, const T *flow, T *correction) const {
        const T theta = first < last ? f.theta : 0, *g = v.g + at;
        if (v.g) {
            EACH correction[i] = g[i] + theta * (flow[i] - g[i]);
        } else {
            EACH correction[i] = theta * flow[i];
        }
    }

    template <int N> INLINED void gauge(Index at, Pick pick, Sums<T> &sums) const {
        T error[N], flow[N], correction[N];
        load_gradient<N>(at, error, flow);
        load_correction<N>(at, flow, correction);
        EACH error[i] -= correction[i];
        EACH sums[NORM][i] += error[i] * error[i];
        sample<N>(FED, at, pick, error);
    }

    template <int N> INLINED void advance(Index at, Pick pick, Sums<T> &sums) const {
        T *y = values + (at - start), *p = v.p + at, *g = v.g + at, *h = v.h + at, *n = v.n + at;
        T *move = v.move + at, *velocity = v.velocity + at, *fed = v.x + at;
        T x[N], error[N], flow[N], mixed[N], on_error[N], old_p[N];
        EACH x[i] = y[i];
        if (v.move) EACH x[i] -= f.was_ahead[0] * move[i];
        if (v.velocity) EACH x[i] -= f.was_ahead[1] * velocity[i];
        load_gradient<N>(at, error, flow);
        EACH on_error[i] = error[i] == 0 ? f.on_zero : f.on_error;
        EACH mixed[i] = x[i], old_p[i] = p[i];
        for (const Neighbor<T> *u = first; u < last; u++) {
            if (const T w = u->w) {
                const T *a = u->a + at;
                EACH mixed[i] += w * (a[i] - mixed[i]);
            }
        }
        if (clips) {
            T kept[N];
            load_correction<N>(at, flow, kept);
            EACH {
                const T rest = f.clip * (error[i] - kept[i]), capped = rest > f.limit ? f.limit : rest;
                error[i] = kept[i] + (capped < -f.limit ? -f.limit : capped);
            }
        }
        EACH error[i] += f.ridge * x[i];
        if (measures) measure<N>(at, x, error, flow, sums);
        sample<N>(GRADIENT, at, pick, error);

        if (v.g) EACH error[i] -= g[i];
        if (first < last && v.g) {
            EACH error[i] -= f.theta * (flow[i] - g[i]);
            EACH p[i] += f.on_excess * (flow[i] - g[i]) - on_error[i] * error[i];
            EACH g[i] += f.alpha * (h[i] - g[i]) + f.rho * error[i];
            if (v.n) EACH g[i] -= f.lead * n[i];
            EACH h[i] += f.smoothing * (flow[i] - h[i]);
        } else if (first < last) {
            EACH error[i] -= f.theta * flow[i];
            EACH p[i] += f.on_excess * flow[i] - on_error[i] * error[i];
        }
        if (v.move) EACH mixed[i] += f.repeat * move[i];
        if (v.velocity) {
            EACH mixed[i] += f.outer * velocity[i];
            EACH velocity[i] += f.follow * (mixed[i] - x[i] + T(f.outer > 0) * move[i] - velocity[i]);
        }
        if (f.idle) EACH mixed[i] = (old_p[i] == 0) & (error[i] == 0) ? f.idle * x[i] : mixed[i];
        if (v.n) {
            EACH sums[PRODUCT][i] += error[i] * n[i];
            EACH error[i] += n[i];
        }
        sample<N>(FED, at, pick, error);
        for (; pick.at < at + N; pick.skip(v.every)) {
            T news = 0;
            for (const Neighbor<T> *u = first; u < last; u++) news += u->b[pick.at];
            v.samples[NEWS * v.sampled + pick.column] = news;
        }

        if (!wraps) {
            EACH mixed[i] -= f.lr * error[i], x[i] = 0;
            return land<N>(at, mixed, x, sums);
        }
        if (is_trained) EACH y[i] = mixed[i];
        if (v.move) EACH move[i] = y[i];
        EACH fed[i] = f.sign * (error[i] - f.ridge * x[i]);
    }

    template <int N> INLINED void measure(Index at, const T *x, const T *gradient, const T *flow, Sums<T> &sums) const {
        const T share = T(1) / std::max<Index>(1, last - first), *n = v.n + at;
        T gap[N] = {};
        for (const Neighbor<T> *u = first; u < last; u++) {
            const T *a = u->a + at;
            EACH gap[i] += (a[i] - x[i]) * share;
        }
        EACH sums[DISAGREEMENT][i] += gap[i] * gap[i];
        EACH gap[i] = gradient[i] - flow[i];
        if (v.n) EACH gap[i] += n[i];
        EACH sums[STATIONARITY][i] += gap[i] * gap[i];
    }

    template <int N> INLINED void settle(Index at, Pick pick, Sums<T> &sums) const {
        const T *y = values + (at - start);
        T x[N], offset[N], *move = v.move + at, *velocity = v.velocity + at;
        EACH x[i] = y[i], offset[i] = 0;
        if (v.velocity) EACH offset[i] = f.ahead[1] * velocity[i];
        if (v.move) {
            EACH move[i] = x[i] - move[i];
            EACH offset[i] += f.ahead[0] * move[i];
            sample<N>(MOVE, at, pick, move);
        }
        land<N>(at, x, offset, sums);
    }

    // Turn the moved x into z, and put the parameters there unless a projection is to come or it has diverged.
    template <int N> INLINED void land(Index at, T *z, const T *offset, Sums<T> &sums) const {
        T *x = v.x + at, *y = values + (at - start), *n = v.n + at;
        if (v.n) EACH z[i] += f.mu * n[i];
        EACH x[i] = z[i];
        EACH sums[NORM][i] += z[i] * z[i];
        if (stores) EACH {
            const T old = y[i], moved = z[i] + offset[i];
            y[i] = z[i] * z[i] < T(DIVERGED * DIVERGED) ? moved : old;
        }
    }

    template <int N> INLINED void sample(Row row, Index at, Pick pick, const T *tile) const {
        if (pick.at >= at + N) return;
        T copy[N];  // Only this one is indexed at run time, so `tile` can stay in registers.
        EACH copy[i] = tile[i];
        for (; pick.at < at + N; pick.skip(v.every)) v.samples[row * v.sampled + pick.column] = copy[pick.at - at];
    }

    template <Kind kind, int N> INLINED void run(Index &at, Index stop, Pick &pick, Sums<T> &sums) const {
        for (; at + N <= stop; at += N) {
            if (kind == ADVANCE) advance<N>(at, pick, sums);
            if (kind == SETTLE) settle<N>(at, pick, sums);
            if (kind == GAUGE) gauge<N>(at, pick, sums);
            while (pick.at < at + N) pick.skip(v.every);
        }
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
    const Index every = pass.v.every, column = (at + every - 1) / every;
    Sums<T> own = {};
    for (Pick pick{pass.v.samples ? column * every : end, column}; at < end;) {
        const Index change = weigh(pass, at, end, neighbors);
        update.template run<kind, TILE<T>>(at, change, pick, own);
        update.template run<kind, 1>(at, change, pick, own);
    }
    for (int sum = 0; sum < SUMS; sum++)
        for (T part : own[sum]) sums[sum] += part;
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

// Only NaN and infinity give anything but zero when multiplied by it.
template <class T> VECTORISED bool is_finite(const T *values, Index count) {
    constexpr int N = TILE<T>;
    T totals[N] = {}, total = 0;
    Index at = 0;
    for (; at + N <= count; at += N) {
        const T *tile = values + at;
        EACH totals[i] += tile[i] * 0;
    }
    for (; at < count; at++) total += values[at] * 0;
    for (T part : totals) total += part;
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
