// The kernels that only a sparse matrix has: many steps of conjugate gradients in one launch, and the Gram matrix.
#include <cooperative_groups.h>

#include "tiles.cuh"

#if RKA_SPARSE
enum Sum { TURN, MEASURE, SLOPE, CURVATURE, SUMS };  // as in backends/conjugate.py

__device__ inline double quotient(double top, double bottom) { return bottom != 0 ? top / bottom : 0; }

// Adds the warp's sum of v to *total, with one atomic. Every lane of the warp has to call it.
__device__ inline void add_warp(double* total, double v) {
    v = lane_sum(v, WARP);
    if (threadIdx.x % WARP == 0 && v != 0) add_atomically(total, v);
}

// Steps of conjugate gradients on the normal equations; backends/conjugate.py has the formulas. A step has three
// stages: move along the last direction, turn to the next, and sweep. Each step has its own row of sums, so none has to
// be cleared. Stages are separated as in rka_iterate.
// Memory traffic per step: A once, and a few vectors of length n for each of the k.
//
// vectors is (4, k, n): the correction, gradient, direction and -H direction. figures is damp^2 and the cuts, (2, k).
// sums is (steps + 2, SUMS, k), zero but for the curvature in its first row. moments is (blocks, 2, k), zero.
// curvature is (k), and gets that of the last step which was taken.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, MIN_BLOCKS)
    rka_descend(const Scalar* values, const void* indices, const void* starts, const Layout layout,
                const double* weights, const double* diagonal, const double* figures, int k, int first_stage,
                int last_stage, Work* vectors, double* curvature, double* sums, double* moments) {
    const i64 n = layout.n, size = k * n, threads = i64(gridDim.x) * blockDim.x;
    const i64 first = i64(blockIdx.x) * blockDim.x + threadIdx.x;
    double* const mine = moments + 2 * k * blockIdx.x;

    for (int stage = first_stage; stage < last_stage; ++stage) {
        const int phase = stage % 3;
        double* const now = sums + (stage / 3 + 1) * SUMS * k;
        const double* const before = now - SUMS * k;
        const auto active = [&](int c) { return now[MEASURE * k + c] > squared(figures[k + c]) * sums[(SUMS + MEASURE) * k + c]; };
        bool going = stage == 0;
        for (int c = 0; c < k; ++c) going |= phase ? active(c) : before[CURVATURE * k + c] != 0;
        if (!going) return;  // every thread of the grid decides alike

        for (int c = 0; c < k && phase < 2; ++c) {
            Work *correction = vectors + c * n, *gradient = correction + size, *direction = gradient + size;
            Work* gradient_change = direction + size;
            const double ridge = figures[c], last = before[CURVATURE * k + c];
            const double factor = quotient(phase ? now[TURN * k + c] : before[SLOPE * k + c], last);
            const bool turning = phase && active(c);
            if (first == 0 && !phase) curvature[c] = last;
            double one = 0, other = 0;
            for (i64 j = first; j < n; j += threads) {
                if (phase) {
                    const Work along = turning ? diagonal[j] * gradient[j] + factor * direction[j] : Work{};
                    direction[j] = along;
                    gradient_change[j] = -ridge * along;
                    one += real_product(along, gradient[j]);
                    other += real_product(along, ridge * along);
                } else {
                    correction[j] += factor * direction[j];
                    gradient[j] += factor * gradient_change[j];
                    one += real_product(gradient_change[j], diagonal[j] * gradient[j]);
                    other += real_product(gradient[j], diagonal[j] * gradient[j]);
                }
            }
            add_warp(now + (phase ? SLOPE : TURN) * k + c, one);
            add_warp(now + (phase ? CURVATURE : MEASURE) * k + c, other);
        }
        if (phase == 2) {
            project(Matrix(values, indices, starts, layout, 0),
                    {nullptr, share(layout.m, blockIdx.x, gridDim.x), share(layout.m, blockIdx.x + 1, gridDim.x), k,
                     vectors + 2 * size, nullptr, weights, vectors + 3 * size, nullptr, mine, nullptr});
            for (int c = threadIdx.x; c < k; c += blockDim.x) {
                add_atomically(now + CURVATURE * k + c, mine[c]);
                mine[c] = 0;
            }
        }
        if (stage + 1 == last_stage) break;
        if (gridDim.x == 1)
            __syncthreads();
        else
            cooperative_groups::this_grid().sync();
    }
}


// sum += term, with what that rounds away added to carry. The atomic returns the very number that it added to.
__device__ inline void add_with_carry(double* sum, double* carry, double term) {
    double old = atomicAdd(sum, term), lost = 0;
    add_compensated(old, lost, term);
    if (lost != 0) add_atomically(carry, lost);
}
__device__ inline void add_with_carry(complex128* sum, complex128* carry, complex128 term) {
    add_with_carry(&sum->re, &carry->re, term.re);
    add_with_carry(&sum->im, &carry->im, term.im);
}

// The Gram matrix of sqrt(weights) A diag(scale), in the table that backends/pairs.py describes: (capacity, 3), zero on
// entry, where capacity is a power of two. A group of lanes takes a row. `full` is set if some pair finds no slot.
// If `full` is null, the table is (n, n, 2) instead, with no keys, and its upper triangle is filled.
// Memory traffic: A once, and atomics on the table for each pair of entries in a row.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_pairs(const Scalar* values, const void* indices, const void* starts, const Layout layout,
              const double* weights, const double* scale, i64 capacity, int tries, Work* table, int* full) {
    const Matrix A(values, indices, starts, layout, 0);
    const int lanes = layout.lanes, rows = blockDim.x / lanes;
    for (i64 row = i64(blockIdx.x) * rows + threadIdx.x / lanes; row < layout.m; row += i64(gridDim.x) * rows) {
        const i64 start = A.start(row), length = A.length(row);
        const double root = root_weight(weights, row);
        for (i64 left = 0; left < length; ++left) {
            const i64 i = A.column(start, left);
            const Work factor = conjugate(scale[i] * (root * widen(A.values[start + left])));
            for (i64 right = left + threadIdx.x % lanes; right < length; right += lanes) {
                const i64 j = A.column(start, right), key = i * layout.n + j + 1;
                const Work term = factor * (scale[j] * (root * widen(A.values[start + right])));
                if (!full) {
                    add_with_carry(table + 2 * key - 2, table + 2 * key - 1, term);
                    continue;
                }
                const u64 bits = __double_as_longlong(double(key)), spread = u64(key) * GOLDEN;
                const u64 mixed = (spread ^ spread >> 32) * GOLDEN;
                u64 at = mixed >> 32;
                int left_to_try = tries;
                for (; left_to_try; --left_to_try, at += mixed >> 8 | 1) {
                    Work* const slot = table + 3 * (at & (capacity - 1));
                    const u64 held = atomicCAS(reinterpret_cast<u64*>(slot), 0ull, bits);
                    if (held != 0 && held != bits) continue;
                    add_with_carry(slot + 1, slot + 2, term);
                    break;
                }
                if (!left_to_try) {
                    atomicExch(full, 1);
                    return;
                }
            }
        }
    }
}
#endif
