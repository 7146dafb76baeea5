// A batch of small systems in one launch. `Operator.solve_small` and `Operator.solve_augmented` in
// backends/interface.py say what the two kernels compute.
//
// A block takes one system, reads it from device memory once, and does everything else in shared memory.
// There are at most 32 columns, so each has a lane of the first warp.
#include "types.cuh"

constexpr double SAFE = 0x1p200, DEPENDENT = 1e-10;  // as in backends/base.py
#define NOT_A_NUMBER __longlong_as_double(-1)

// The layout of shared memory: (m + n) (n + 3) numbers at most.
struct System {
    int m, n;
    Work *A, *b, *residual;  // (n, m), so that adjacent threads take adjacent rows; (m); (m). All weighted.
    Work* Q;                 // (n, n): the Gram matrix, then its Cholesky factor L, then L^-1 in the lower triangle
    Work *x, *gradient, *half;  // (n) each; half is Q times the gradient
};

// One system's damping: `one` for all columns if `each` is null, and else entries of `each` that are `step` apart.
struct Damping {
    double one;
    const double* each;
    int step;
    __device__ double of_column(int j) const { return each ? each[j * step] : one; }
};

// Returns u^H v for vectors of length m. Every lane of the warp has to call it.
__device__ inline Work warp_inner(const Work* u, const Work* v, int m) {
    Work sum{};
    for (int r = threadIdx.x % WARP; r < m; r += WARP) sum += conjugate(u[r]) * v[r];
    return lane_sum(sum, WARP);
}

// Forms the damped Gram matrix and its Cholesky factor L, and leaves L^-1 in S.Q. L is held with 1 / L_jj in place of
// L_jj. That is 0 for a dependent column, which leaves zeros in its row and column. Thread j returns column j's norm.
__device__ inline double invert_cholesky(const System& S, const Damping& damping) {
    const int n = S.n, me = threadIdx.x;
    for (int e = me; e < n * n; e += blockDim.x) {  // a thread for each entry; they start at different rows, and banks
        const int i = e / n, j = e % n;
        Work sum{};
        for (int step = 0, r = me % S.m; j <= i && step < S.m; ++step, r = r + 1 < S.m ? r + 1 : 0)
            sum += conjugate(S.A[i * S.m + r]) * S.A[j * S.m + r];
        if (i == j) real_part(sum) += squared(damping.of_column(j));
        S.Q[e] = sum;
    }
    __syncthreads();  // the Gram matrix is complete
    const double norm = me < n ? sqrt(real_part(S.Q[me * n + me])) : 0;
    for (int j = 0; j < n; ++j) {  // thread i owns row i
        Work entry{};
        if (me >= j && me < n) {
            entry = S.Q[me * n + j];
            for (int p = 0; p < j; ++p) entry = entry - S.Q[me * n + p] * conjugate(S.Q[j * n + p]);
        }
        if (me == j) {
            S.Q[j * n + j] = Work{};
            real_part(S.Q[j * n + j]) = real_part(entry) > DEPENDENT * norm * norm ? 1 / sqrt(real_part(entry)) : 0;
        }
        __syncthreads();  // the pivot is there
        if (me > j && me < n) S.Q[me * n + j] = real_part(S.Q[j * n + j]) * entry;
        __syncthreads();  // column j is complete
    }
    for (int i = 1; i < n; ++i) {  // thread j owns column j
        Work entry{};
        for (int p = me; p < i; ++p) entry = entry - S.Q[i * n + p] * S.Q[p * n + me];
        __syncthreads();  // all have read row i of L
        if (me < i) S.Q[i * n + me] = real_part(S.Q[i * n + i]) * entry;
    }
    __syncthreads();  // the inverse is complete
    return norm;
}

// Reads the block's system into shared memory.
__device__ inline System load(const Scalar* values, const Layout& layout, const double* weight) {
    const int m = layout.m, n = layout.n;
    Work* const rows = reinterpret_cast<Work*>(shared_memory);
    Work* const Q = rows + (n + 2) * m;
    const Scalar* const own = values + blockIdx.x * layout.system_stride;
    for (int e = threadIdx.x; e < m * n; e += blockDim.x) {  // in the order of memory
        const int r = e / n, j = e % n;
        rows[j * m + r] = root_weight(weight, r) * widen(own[r * layout.row_stride + j]);
    }
    __syncthreads();  // the system is loaded
    return {m, n, rows, rows + n * m, rows + (n + 1) * m, Q, Q + n * n, Q + n * (n + 1), Q + n * (n + 2)};
}

// Returns thread j's part of the squared amplification, given the norm of column j; or NaN if that is out of range.
__device__ inline double amplification_of_column(const System& S, double norm) {
    double sum = 0;
    for (int i = threadIdx.x; i < S.n; ++i) sum += squared(norm * S.Q[i * S.n + threadIdx.x]);
    return (norm > 1 / SAFE || norm == 0) && norm < SAFE ? sum : NOT_A_NUMBER;
}

// Returns entry j of the step Q^H half to thread j.
__device__ inline Work step_of_column(const System& S) {
    Work step{};
    for (int i = threadIdx.x; i < S.n; ++i) step += conjugate(S.Q[i * S.n + threadIdx.x]) * S.half[i];
    return step;
}

// Returns `from` less row r of A times v.
__device__ inline Work less_product(const System& S, Work from, const Work* v, int r) {
    for (int j = 0; j < S.n; ++j) from = from - S.A[j * S.m + r] * v[j];
    return from;
}

// From S.x and S.residual, fills in the gradient and half. Unless it is null, g is added to the gradient.
__device__ inline void find_gradient(const System& S, const Damping& damping, const Work* g) {
    __syncthreads();  // x and the residual are complete
    for (int j = threadIdx.x / WARP; j < S.n; j += blockDim.x / WARP) {  // a warp for each column
        const Work sum = warp_inner(S.A + j * S.m, S.residual, S.m);
        const double damp = damping.of_column(j);
        if (threadIdx.x % WARP == 0) S.gradient[j] = sum - damp * (damp * S.x[j]) + (g ? g[j] : Work{});
    }
    __syncthreads();  // the gradient is complete
    if (threadIdx.x < S.n) {
        Work sum{};
        for (int j = 0; j <= threadIdx.x; ++j) sum += S.Q[threadIdx.x * S.n + j] * S.gradient[j];
        S.half[threadIdx.x] = sum;
    }
    __syncthreads();  // half is complete
}

// From S.x, fills in the residual, the gradient and half.
__device__ inline void evaluate(const System& S, const Damping& damping) {
    __syncthreads();  // x and b are complete
    for (int r = threadIdx.x; r < S.m; r += blockDim.x) S.residual[r] = less_product(S, S.b[r], S.x, r);
    find_gradient(S, damping, nullptr);
}

// Solves each system, refines x once, and evaluates it.
// x is (systems, k, n), and evidence is (10, systems, k), in the order of `Fits`.
// damps is null if all columns of all systems have one_damp.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, MIN_BLOCKS)
    rka_solve_small(const Scalar* values, const Layout layout, int k, const Work* b, const double* weights,
                    i64 weights_stride, double one_damp, const double* damps, i64 damps_stride, int damps_step,
                    int single, Work* x, double* evidence) {
    const int m = layout.m, n = layout.n, me = threadIdx.x;
    const i64 s = blockIdx.x, all = i64(gridDim.x) * k;
    const double *weight = of_system(weights, weights_stride, s);
    const Damping damping{one_damp, of_system(damps, damps_stride, s), damps_step};
    const System S = load(values, layout, weight);
    const double norm = invert_cholesky(S, damping), amplification = amplification_of_column(S, norm);
    double shortest = me < n ? norm : SAFE;
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        shortest = fmin(shortest, __shfl_xor_sync(WHOLE_WARP, shortest, distance));
    shortest += 0 * lane_sum(norm, WARP);  // NaN unless all are finite
    const double rank = lane_sum(me < n && real_part(S.Q[me * n + me]) > 0 ? 1.0 : 0.0, WARP);
    for (int c = me; c < k && me < WARP; c += WARP) {
        evidence[7 * all + s * k + c] = shortest;
        evidence[8 * all + s * k + c] = rank;
    }

    for (int c = 0; c < k; ++c) {
        for (int r = me; r < m; r += blockDim.x) S.b[r] = root_weight(weight, r) * b[(s * m + r) * k + c];
        Work entry{}, step{};
        double given = 0;
        for (int steps = 0;; ++steps) {
            if (me < n) S.x[me] = entry;
            evaluate(S, damping);
            if (steps == 0 && me < WARP) {  // now, since the other warps may soon load the next b
                Work squares = warp_inner(S.b, S.b, m);
                given = real_part(squares);
            }
            if (steps == 2) break;
            step = step_of_column(S);
            entry += step;
            if (single && steps == 1) entry = to_single(entry);
        }
        if (me < n) x[(s * k + c) * n + me] = entry;
        if (me >= WARP) continue;
        Work squares = warp_inner(S.residual, S.residual, m), measure = warp_inner(S.half, S.half, n);
        const double sums[] = {real_part(squares), real_part(measure), lane_sum(squared(norm * entry), WARP),
                               lane_sum(squared(norm * step), WARP), lane_sum(amplification, WARP), given,
                               lane_sum(squared(entry), WARP)};
#pragma unroll
        for (int field = 0; field < 7; ++field)
            if (me == 0) evidence[field * all + s * k + c] = sqrt(sums[field]);
        const double penalty = lane_sum(me < n ? squared(damping.of_column(me) * entry) : 0.0, WARP);
        if (me == 0) evidence[9 * all + s * k + c] = sqrt(penalty);
    }
}

// Solves r + A x = b and damp^2 x - A^H r = g in two steps.
// b is (systems, m, k), or null for zero. g and the arrays from x on are as in `Augmented`.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, MIN_BLOCKS)
    rka_solve_augmented(const Scalar* values, const Layout layout, int k, const Work* b, const Work* g, double one_damp,
                        const double* damps, i64 damps_stride, int damps_step, int single, Work* x, Work* residuals,
                        Work* defect, double* norms, double* amplification) {
    const int m = layout.m, n = layout.n, me = threadIdx.x;
    const i64 s = blockIdx.x;
    const Damping damping{one_damp, of_system(damps, damps_stride, s), damps_step};
    const System S = load(values, layout, nullptr);
    const double norm = invert_cholesky(S, damping);
    const bool dependent = me < n && norm > 0 && real_part(S.Q[me * n + me]) == 0;
    const double squares = lane_sum(dependent ? NOT_A_NUMBER : amplification_of_column(S, norm), WARP);
    if (me == 0) amplification[s] = sqrt(squares);
    if (me < n) norms[s * n + me] = norm;

    for (int c = 0; c < k; ++c) {
        const i64 vector = s * k + c;
        for (int r = me; r < m; r += blockDim.x) S.residual[r] = b ? b[(s * m + r) * k + c] : Work{};
        Work entry{};
        for (int steps = 0;; ++steps) {
            if (me < n) S.x[me] = entry;
            find_gradient(S, damping, g + vector * n);
            if (steps == 2) break;
            if (me < n) {
                S.gradient[me] = step_of_column(S);  // the step takes the gradient's place
                entry += S.gradient[me];
            }
            __syncthreads();  // the step is complete
            for (int r = me; r < m; r += blockDim.x) {
                const Work residual = less_product(S, S.residual[r], S.gradient, r);
                S.residual[r] = single && steps == 1 ? to_single(residual) : residual;
            }
        }
        if (me < n) {
            x[vector * n + me] = entry;
            defect[vector * n + me] = S.gradient[me];
        }
        for (int r = me; r < m; r += blockDim.x) residuals[vector * m + r] = S.residual[r];
    }
}

// total += a b, keeping what the product and the sum round away in carry. The compiler must not fuse the two.
__device__ inline void add_product(double& total, double& carry, double a, double b) {
    const double product = __dmul_rn(a, b);
    carry += fma(a, b, -product);
    add_compensated(total, carry, product);
}
__device__ inline void add_product(complex128& total, complex128& carry, complex128 a, complex128 b) {
    add_product(total.re, carry.re, a.re, b.re);
    add_product(total.re, carry.re, -a.im, b.im);
    add_product(total.im, carry.im, a.re, b.im);
    add_product(total.im, carry.im, a.im, b.re);
}

// out (systems, m, count) = rows (systems, m, n) times vectors (systems, count, n), in twice the precision of a double.
// A thread owns an entry. Only small problems come here.
// Memory traffic: the rows once, and again through the cache for each vector.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_precise_product(const Work* rows, i64 rows_stride, const Work* vectors, i64 vectors_stride, i64 systems, i64 m,
                        i64 count, i64 n, Work* out) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < systems * m * count; e += threads) {
        const i64 s = e / count / m;
        const Work *row = rows + s * rows_stride + e / count % m * n, *v = vectors + s * vectors_stride + e % count * n;
        Work total{}, carry{};
        for (i64 j = 0; j < n; ++j) add_product(total, carry, row[j], v[j]);
        out[e] = total + carry;
    }
}
