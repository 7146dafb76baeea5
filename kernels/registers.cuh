// The sum of projections that projection.cuh defines, for one right-hand side and dense rows. It is compiled for:
//   RKA_LANES   the threads that share a row, a power of two
//   RKA_PACKED  true if rows can be loaded 128 bits at a time
//
// A lane keeps the same 16 columns (8 if complex) throughout, with their entries of x and their sums in registers. So a
// row takes from 1 to 256 lanes, and one block runs on each SM. While a lane works on one row, all its loads for the
// next are in flight, and so is the number of the one after. Rows that fit a warp need no barrier.
#pragma once
#include "projection.cuh"

#ifdef RKA_LANES
constexpr int LANES = RKA_LANES, ROW_WARPS = (LANES + WARP - 1) / WARP;
constexpr int HELD = 128 / sizeof(Work);  // the columns that a lane keeps
constexpr int ROUNDS = 32;                // rows that a lane sums without compensation

// Returns the sum of v over the lanes of a row. Warps meet in one place in shared memory, and for the next row in
// another, by `parity`, so that a row needs only one barrier.
__device__ inline Work row_sum(Work v, int parity) {
    v = lane_sum(v, LANES / ROW_WARPS);
    if constexpr (ROW_WARPS > 1) {
        Work* const parts = reinterpret_cast<Work*>(shared_memory) + parity * (MAX_THREADS / WARP);
        if (threadIdx.x % WARP == 0) parts[threadIdx.x / WARP] = v;
        __syncthreads();  // every warp's part is there
        v = Work{};
#pragma unroll
        for (int warp = 0; warp < ROW_WARPS; ++warp) v += parts[threadIdx.x / LANES * ROW_WARPS + warp];
    }
    return v;
}

__device__ inline Work& staged(int e, int thread) { return reinterpret_cast<Work*>(shared_memory)[e * MAX_THREADS + thread]; }

// Adds the sums of all groups of lanes to the block's. Each column has one thread, and a fixed order of its own, which
// keeps it off its neighbours' banks.
template <int Width>
__device__ inline void bank(const Work (&sums)[HELD], int groups, int n, const Projection& job) {
    __syncthreads();  // shared memory is free
#pragma unroll
    for (int e = 0; e < HELD; ++e) staged(e, threadIdx.x) = sums[e];
    __syncthreads();  // the sums are staged
#pragma unroll 1
    for (unsigned j = threadIdx.x; j < n; j += blockDim.x) {
        const int lane = j / Width % LANES, e = j / Width / LANES * Width + j % Width;
        Work total = job.out[j], carry = job.carry ? job.carry[j] : Work{};
#pragma unroll 8
        for (int group = 0; group < groups; ++group)
            add_compensated(total, carry, staged(e, ((group ^ e) & (groups - 1)) * LANES + lane));
        job.out[j] = total;
        if (job.carry) job.carry[j] = carry;
    }
    __syncthreads();  // the sums have been read
}

// Adds the weighted squares, and their squares, to the block's moments. Only a row's first lane counts.
__device__ inline void add_moments(double squares, double fourths, double* moments) {
    const bool leads = threadIdx.x % LANES == 0;
    const complex128 mine = lane_sum(complex128{leads ? squares : 0, leads ? fourths : 0}, WARP);
    complex128* const parts = reinterpret_cast<complex128*>(shared_memory);
    if (threadIdx.x % WARP == 0) parts[threadIdx.x / WARP] = mine;
    __syncthreads();  // every warp's moments are there
    for (int warp = 0; threadIdx.x == 0 && warp < blockDim.x / WARP; ++warp) {
        moments[0] += parts[warp].re;
        moments[1] += parts[warp].im;
    }
}

// A lane's part of one row, as it comes from memory.
template <class T>
struct Loaded {
    static constexpr int WIDTH = RKA_PACKED ? 16 / sizeof(T) : 1, PACKS = HELD / WIDTH;
    Pack<T, WIDTH> packs[PACKS];
    Work given;
    double weight;

    static __device__ int column(int e) { return (threadIdx.x % LANES + e / WIDTH * LANES) * WIDTH + e % WIDTH; }
    // The host picks the fewest lanes that cover a row, so the first half of their columns always exist.
    static __device__ bool exists(int e, int n) { return (LANES > 1 && 2 * e < HELD) || column(e / WIDTH * WIDTH) < n; }
    __device__ Work entry(int e) const { return widen(packs[e / WIDTH].at[e % WIDTH]); }

    __device__ void load(const Rows<T, false>& A, const Projection& job, i64 row) {
        const auto* const from = reinterpret_cast<const Pack<T, WIDTH>*>(A.values + A.start(row)) + threadIdx.x % LANES;
#pragma unroll
        for (int u = 0; u < PACKS; ++u)
            if (exists(u * WIDTH, A.layout.n)) packs[u] = from[u * LANES];
        if (job.b) given = job.b[row];
        if (job.weights) weight = job.weights[row];
    }
};

// Adds up the projections of `job`, which must not ask for `energies`. Every thread of the block calls this alike.
template <class T>
__device__ inline void project(const Rows<T, false>& A, const Projection& job) {
    const int n = A.layout.n, group = threadIdx.x / LANES, groups = blockDim.x / LANES;
    Work x[HELD];
#pragma unroll
    for (int e = 0; e < HELD; ++e) x[e] = Loaded<T>::exists(e, n) ? job.x[Loaded<T>::column(e)] : Work{};
    double squares = 0, fourths = 0;

    for (i64 first = job.first; first < job.last; first += ROUNDS * groups) {
        const int count = smaller(ROUNDS * groups, job.last - first);
        const auto row_at = [&](int r) {  // a group with no row left takes the last, and adds nothing
            const i64 position = first + min(r, count - 1);
            return job.rows ? job.rows[position] : position;
        };
        Work sums[HELD] = {};
        Loaded<T> even{{}, Work{}, 1.0}, odd = even;
        even.load(A, job, row_at(group));
        i64 after = row_at(group + groups);
        const auto add = [&](const Loaded<T>& now, Loaded<T>& next, int r, int parity) {
            if (r + groups < count) next.load(A, job, after);
            after = row_at(r + 2 * groups);
            Work products[2] = {};
#pragma unroll
            for (int e = 0; e < HELD; ++e) products[e % 2] += now.entry(e) * x[e];
            const Work product = row_sum(products[0] + products[1], parity);
            const Work residual = r < count ? now.given - product : Work{}, weighted = now.weight * residual;
            const double square = real_product(weighted, residual);
            squares += square;
            fourths += square * square;
#pragma unroll
            for (int e = 0; e < HELD; ++e) sums[e] += conjugate(now.entry(e)) * weighted;
        };
#pragma unroll 1
        for (int base = 0; base < count; base += 2 * groups) {  // two rows a turn, so that no register is copied
            add(even, odd, base + group, 0);
            if (base + groups >= count) break;
            add(odd, even, base + groups + group, 1);
        }
        bank<Loaded<T>::WIDTH>(sums, groups, n, job);
    }
    if (job.moments) add_moments(squares, fourths, job.moments);
}
#endif
