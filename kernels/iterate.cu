// Randomized Kaczmarz with Averaging: many iterations in one launch.
//
// Each system has `parts` blocks. An iteration is two stages, or four with a preconditioner Q:
//   0. every block projects onto its share of the q drawn rows, into its own partial sum;
//   1. the blocks share out the entries of x, add up the partial sums in a fixed order, and step;
//   2, 3. the same again on the rows of Q, which applies Q^H Q.
// With RKA_SIEVE there is no Q, and a stage -1 in which every block measures the distances of its rows.
// Momentum adds no stage: the residuals are taken at y, which the thread that steps an entry of x also writes.
// With one part, stages are separated by a block barrier, and a launch serves a whole batch. With several,
// by a grid barrier. A device without cooperative launch gets one launch for each stage instead.
//
// Memory traffic per iteration: q rows of A once, plus 3 k n doubles a part through L2.
#include <cooperative_groups.h>

#include "registers.cuh"
#include "sieve.cuh"
#include "tiles.cuh"

constexpr double LOOK_AHEAD = 0.25;  // see `Momentum` in backends/base.py

// Counts and strides of one launch. The host fills it in (cuda/layout.py).
struct Schedule {
    i64 q, first_stage, last_stage;
    i64 tail_from, record_from, record_every;  // iterations, counted from the start of the chunk
    i64 rows_stride, b_stride, weights_stride;
    i64 sieve_rank, sieve_stride;
    i64 lag;  // from y to x in the state; 0 without momentum, where they are one
    int k, parts;
    int copies;  // partial sums for each system: parts, or 1 if only atomics add to them
    int fold;    // lanes that add up one entry's partial sums
};

// One system's arrays for the update of x. `delta` holds the step before the preconditioner is applied.
struct Update {
    const double* coefficients;  // gain, damp, beta and scale for each right-hand side
    const Work* forcing;
    const double *lower, *upper;
    Work *y, *delta;
    Work *tail_sum, *record;  // null if this iterate is not kept there
};

// Updates entry e of x by the formula of `Step` in backends/interface.py. v is the summed projections in stage 1, and
// -Q^H Q delta in stage 3. With a preconditioner, stage 1 only stores delta.
__device__ inline void step_entry(const Update& u, i64 e, i64 n, i64 lag, Work v, int stage, bool preconditioned) {
    const double* const own = u.coefficients + 4 * (e / n);
    const double gain = own[0], damp = own[1], scale = own[3];
    const Work before = u.y[e + lag], y = u.y[e];
    Work x = lag ? before + (1 / LOOK_AHEAD) * (y - before) : before;
    if (stage == 1) {
        if (u.forcing) v += u.forcing[e];
        v = v - damp * (damp * y);
        if (preconditioned) {
            u.delta[e] = v;
            return;
        }
        x += gain * (scale * (scale * v));
    } else {
        x = x - gain * v;
    }
    if (u.lower) {
        double& value = real_part(x);  // comparisons, so that NaN stays NaN
        value = value < u.lower[e] ? u.lower[e] : value > u.upper[e] ? u.upper[e] : value;
    }
    u.y[e + lag] = x;
    if (lag) u.y[e] = x + (LOOK_AHEAD * own[2]) * (x - before);
    if (u.tail_sum) u.tail_sum[e] += x;
    if (u.record) u.record[e] = x;
}

// Stages 1 and 3: adds up and clears the partial sums for this block's share of the entries of x, and updates those.
__device__ inline void advance(const Update& u, const Schedule& S, Work* partials, i64 n, int part, int stage,
                               bool preconditioned) {
    const i64 size = S.k * n;
    const int lane = threadIdx.x % S.fold, per_block = blockDim.x / S.fold;
    for (i64 base = i64(part) * per_block; base < size; base += i64(S.parts) * per_block) {
        const i64 e = base + threadIdx.x / S.fold;
        Work v{};
        for (int copy = lane; copy < S.copies && e < size; copy += S.fold) {
            v += partials[copy * size + e];
            partials[copy * size + e] = Work{};
        }
        v = lane_sum(v, S.fold);
        if (e < size && lane == 0) step_entry(u, e, n, S.lag, v, stage, preconditioned);
    }
}

// Returns the value, hidden from the optimiser. What is worked out from it then stays within the loop, and takes no
// registers from the projection.
__device__ inline i64 not_hoisted(i64 value) {
    asm volatile("" : "+l"(value));
    return value;
}

// From sm_100 on, widening dense floats takes a few registers more than two blocks leave.
constexpr int ITERATING_BLOCKS = __CUDA_ARCH__ >= 1000 && sizeof(Scalar) == 4 && !SPARSE ? 1 : MIN_BLOCKS;

// state is (2 + records, systems, k, n): y, the tail sum, and the history. With momentum, x follows.
// scratch is (systems, copies + 1, k, n), zero on entry: the partial sums, and delta. distances is (systems, q).
extern "C" __global__ void __launch_bounds__(MAX_THREADS, ITERATING_BLOCKS)
    rka_iterate(const Scalar* values, const void* indices, const void* starts, const Layout layout,
                const Work* factor, const Layout factor_layout, const Schedule schedule, const i64* rows,
                const Work* b, const double* weights, const double* coefficients,
                const Work* forcing, const double* bounds, Work* state, Work* scratch,
                const double* inverse_squares, double* distances) {
    const Schedule& S = schedule;
    const int part = blockIdx.x % S.parts;
    const int system = blockIdx.x / S.parts;
    const i64 size = S.k * layout.n;

    for (i64 now = S.first_stage; now < S.last_stage; ++now) {
        const i64 s = not_hoisted(system);
        Work* const y = state + s * size;
        Work* const partials = scratch + s * (S.copies + 1) * size;
        Work* const delta = partials + S.copies * size;
        Work* const mine = partials + part % S.copies * size;
#ifdef RKA_SIEVE
        const i64 iteration = now / 3;
        const int stage = now % 3 - 1;
        if (stage <= 0) {
            double* const measured = distances + s * S.q;
            const double cut = stage ? 0 : TIED * quantile(measured, S.q, S.sieve_rank);
            const double near = stage ? 0 : count_if(measured, S.q, [=](double d) { return d <= cut; });
            project(Matrix(values, indices, starts, layout, s),
                    {rows + s * S.rows_stride + iteration * S.q, share(S.q, part, S.parts),
                     share(S.q, part + 1, S.parts), 1, y, of_system(b, S.b_stride, s),
                     stage ? inverse_squares + s * S.sieve_stride : of_system(weights, S.weights_stride, s), mine,
                     nullptr, nullptr, stage ? measured : nullptr, stage ? nullptr : measured, cut, S.q / fmax(near, 1.0)});
#else
        const i64 iteration = now >> (factor ? 2 : 1);
        const int stage = now & (factor ? 3 : 1);
        if (stage == 0) {
            project(Matrix(values, indices, starts, layout, s),
                    {rows + s * S.rows_stride + iteration * S.q, share(S.q, part, S.parts),
                     share(S.q, part + 1, S.parts), S.k, y, of_system(b, S.b_stride, s),
                     of_system(weights, S.weights_stride, s), mine, nullptr, nullptr, nullptr});
        } else if (stage == 2) {
            project(Rows<Work, false>(factor, nullptr, nullptr, factor_layout, s),
                    {nullptr, share(factor_layout.m, part, S.parts), share(factor_layout.m, part + 1, S.parts), S.k,
                     delta, nullptr, nullptr, mine, nullptr, nullptr, nullptr});
#endif
        } else {
            const i64 since = iteration - S.record_from;
            const bool recorded = since >= 0 && since % S.record_every == 0;
            const i64 all = gridDim.x / S.parts * size;
            const double* lower = of_system(bounds, size, s);
            advance({coefficients + 4 * S.k * s, of_system(forcing, size, s), lower, of_system(lower, all, 1),
                     y, delta, iteration >= S.tail_from ? y + all : nullptr,
                     recorded ? y + (2 + since / S.record_every) * all : nullptr},
                    S, partials, layout.n, part, stage, factor != nullptr);
        }
        if (now + 1 == S.last_stage) break;
        if (S.parts == 1)
            __syncthreads();
        else
            cooperative_groups::this_grid().sync();
    }
}
