// The sum of projections that projection.cuh defines, for any matrix and any number of right-hand sides.
//
// It works on a tile of rows at a time, in three steps with a barrier after each:
//   1. Each row gets a group of lanes. They load it coalesced, multiply it by x, reduce the products with
//      shuffles, and leave a copy of the row in shared memory.
//   2. One thread per row and right-hand side turns the product into a weighted residual.
//   3. Each column gets a thread (or several, for narrow rows), which sums down the tile in a fixed order.
// So a row is fetched from device memory once, however many right-hand sides there are. A row too wide for
// shared memory is read again in step 3, through L2. Dense sums repeat bit for bit on one model of GPU.
// Sparse rows are scattered with atomics instead, so their sums vary in the last bits.
#pragma once
#include "projection.cuh"

#ifndef RKA_LANES
constexpr int RHS_GROUP = 32 / sizeof(Work);  // right-hand sides that a thread keeps in registers

// Adds one lane's share of a dense row times `vectors` vectors to `dots`, and copies it to `copy` unless that is null.
// All loads of a round are issued before the first is used, and adjacent lanes take adjacent packs, so a warp reads
// whole cache lines.
template <int Width, class T>
__device__ inline void dense_products(const T* row, T* copy, i64 n, int lane, int lanes, const Work* x, int vectors,
                                      Work (&dots)[RHS_GROUP]) {
    constexpr int LOADS = 4;  // the loads that a lane has in flight
    using P = Pack<T, Width>;
    const i64 packs = n / Width;
    for (i64 base = lane; base < packs; base += LOADS * lanes) {
        P loaded[LOADS] = {};
#pragma unroll
        for (int u = 0; u < LOADS; ++u)
            if (base + u * lanes < packs) loaded[u] = reinterpret_cast<const P*>(row)[base + u * lanes];
#pragma unroll
        for (int u = 0; u < LOADS; ++u) {
            const i64 pack = base + u * lanes;
            if (pack >= packs) continue;
            if (copy) reinterpret_cast<P*>(copy)[pack] = loaded[u];
#pragma unroll
            for (int e = 0; e < Width; ++e) {
                const Work a = widen(loaded[u].at[e]);
#pragma unroll
                for (int c = 0; c < RHS_GROUP; ++c)
                    if (c < vectors) dots[c] += a * x[c * n + pack * Width + e];
            }
        }
    }
}

// A tile of rows and a group of right-hand sides.
template <class T, bool Sparse>
struct Tile {
    const Rows<T, Sparse>& A;
    const Projection& job;
    i64 first;    // its first position among the rows
    int count;    // the number of its rows
    int rhs;      // its first right-hand side
    int vectors;  // the number of its right-hand sides

    template <class U>
    __device__ U* shared(int offset) const {
        return reinterpret_cast<U*>(shared_memory + offset);
    }
    __device__ i64* ids() const { return shared<i64>(A.layout.ids_at); }
    __device__ T* staged(int r) const { return shared<T>(0) + r * A.layout.stage_pitch; }
    __device__ int warps_per_row() const { return (A.layout.lanes + WARP - 1) / WARP; }
    // Step 1 leaves a partial product for each warp of a row. Step 2 puts the residual in the first.
    __device__ Work& dot(int c, int r, int warp) const {
        return shared<Work>(A.layout.dots_at)[(c * warps_per_row() + warp) * A.layout.tile_rows + r];
    }
    __device__ double& square(int c, int r) const {
        return shared<double>(A.layout.squares_at)[c * A.layout.tile_rows + r];
    }

    // Step 1: multiplies each row by x, and stages it in shared memory if there is room.
    __device__ void multiply() const {
        const Layout& L = A.layout;
        const int lane = threadIdx.x % L.lanes, width = L.lanes < WARP ? L.lanes : WARP;
        const Work* x = job.x + rhs * L.n;
        for (int base = 0; base < count; base += blockDim.x / L.lanes) {  // uniform: all lanes reach the shuffles
            const int r = base + threadIdx.x / L.lanes;
            Work dots[RHS_GROUP] = {};
            if (r < count) {
                const i64 row = job.rows ? job.rows[first + r] : first + r;
                const auto start = A.start(row);
                if (lane == 0) ids()[r] = row;
                if constexpr (Sparse) {
                    for (i64 p = lane, length = A.length(row); p < length; p += L.lanes) {
                        const Work a = widen(A.value(start, p));
                        const i64 j = A.column(start, p);
#pragma unroll
                        for (int c = 0; c < RHS_GROUP; ++c)
                            if (c < vectors) dots[c] += a * x[c * L.n + j];
                    }
                } else {
                    const T* from = L.stage_pitch && rhs > 0 ? staged(r) : A.values + start;
                    T* copy = L.stage_pitch && rhs == 0 ? staged(r) : nullptr;
                    if (L.packed)
                        dense_products<16 / sizeof(T)>(from, copy, L.n, lane, L.lanes, x, vectors, dots);
                    else
                        dense_products<1>(from, copy, L.n, lane, L.lanes, x, vectors, dots);
                }
            }
#pragma unroll
            for (int c = 0; c < RHS_GROUP; ++c) {
                if (c >= vectors) continue;
                const Work sum = lane_sum(dots[c], width);
                if (r < count && lane % WARP == 0) dot(c, r, lane / WARP) = sum;
            }
        }
    }

    // Step 2: turns each product into a weighted residual, and its weighted square.
    __device__ void weigh() const {
        for (int item = threadIdx.x; item < count * vectors; item += blockDim.x) {
            const int r = item / vectors, c = item % vectors;
            const i64 row = ids()[r];
            Work residual = job.b ? job.b[row * job.k + rhs + c] : Work{};
            for (int warp = 0; warp < warps_per_row(); ++warp) residual = residual - dot(c, r, warp);
            const double weight = job.weights ? job.weights[row] : 1.0;
#ifdef RKA_SIEVE
            if (job.distances) residual = job.distances[first + r] <= job.cut ? job.scaling * residual : Work{};
#endif
            const Work weighted = weight * residual;
            dot(c, r, 0) = weighted;
            square(c, r) = real_product(weighted, residual);
        }
    }

    // Adds the tile's weighted squares, and their squares, to the block's moments.
    __device__ void add_moments() const {
        const int lane = threadIdx.x % WARP;
        for (int c = threadIdx.x / WARP; c < vectors; c += blockDim.x / WARP) {  // a warp for each vector
            double squares = 0, fourths = 0;
            for (int r = lane; r < count; r += WARP) {
                squares += square(c, r);
                fourths += squared(square(c, r));
            }
            squares = lane_sum(squares, WARP);
            fourths = lane_sum(fourths, WARP);
            if (lane == 0) {
                job.moments[rhs + c] += squares;
                job.moments[job.k + rhs + c] += fourths;
            }
        }
    }

    // In place of step 3: sums each row's weighted squares over the right-hand sides.
    __device__ void add_energies() const {
        for (int r = threadIdx.x; r < count; r += blockDim.x)
            for (int c = 0; c < vectors; ++c)
                job.energies[first + r] = (rhs + c ? job.energies[first + r] : 0) + square(c, r);
    }

    // Step 3 for a sparse A: adds each entry times its residual to its column, with an atomic.
    __device__ void scatter() const {
        const Layout& L = A.layout;
        for (int r = threadIdx.x / L.lanes; r < count; r += blockDim.x / L.lanes) {
            const auto start = A.start(ids()[r]);
            for (i64 p = threadIdx.x % L.lanes, length = A.length(ids()[r]); p < length; p += L.lanes) {
                const Work a = conjugate(widen(A.value(start, p)));
                Work* column = job.out + rhs * L.n + A.column(start, p);
                for (int c = 0; c < vectors; ++c) add_atomically(column + c * L.n, a * dot(c, r, 0));
            }
        }
    }

    // Step 3 for a dense A. A column belongs to the same thread in every tile, so its sum needs no atomics or barrier.
    __device__ void sum_columns(Work* sums, Work* carry) const {
        const Layout& L = A.layout;
        const int slice = threadIdx.x % L.slices;
        for (i64 base = 0; base < L.n; base += blockDim.x / L.slices) {
            const i64 j = base + threadIdx.x / L.slices;
            Work terms[RHS_GROUP] = {};
            for (int r = slice; r < count && j < L.n; r += L.slices) {
                const Work a = conjugate(widen(L.stage_pitch ? staged(r)[j] : A.values[A.start(ids()[r]) + j]));
#pragma unroll
                for (int c = 0; c < RHS_GROUP; ++c)
                    if (c < vectors) terms[c] += a * dot(c, r, 0);
            }
#pragma unroll
            for (int c = 0; c < RHS_GROUP; ++c) {
                if (c >= vectors) continue;
                const Work term = lane_sum(terms[c], L.slices);
                if (j >= L.n || slice != 0) continue;
                const i64 at = (rhs + c) * L.n + j;
                if (carry)
                    add_compensated(sums[at], carry[at], term);
                else
                    sums[at] += term;
            }
        }
    }
};

// Adds up the projections of `job`, tile by tile. Every thread of the block calls this, with the same arguments.
template <class T, bool Sparse>
__device__ inline void project(const Rows<T, Sparse>& A, const Projection& job) {
    const Layout& L = A.layout;
    const i64 size = job.k * L.n;
    const bool nearby = L.sums_at >= 0;
    Work* sums = nearby ? reinterpret_cast<Work*>(shared_memory + L.sums_at) : job.out;
    Work* carry = nearby && job.carry ? sums + size : job.carry;
    if (nearby)
        for (i64 j = threadIdx.x; j < (carry ? 2 : 1) * size; j += blockDim.x) sums[j] = Work{};

    for (i64 first = job.first; first < job.last; first += L.tile_rows) {
        for (int rhs = 0; rhs < job.k; rhs += RHS_GROUP) {
            const int count = smaller(L.tile_rows, job.last - first), vectors = smaller(RHS_GROUP, job.k - rhs);
            const Tile<T, Sparse> tile{A, job, first, count, rhs, vectors};
            tile.multiply();
            __syncthreads();  // the products are complete
            tile.weigh();
            __syncthreads();  // the residuals are complete
            if (job.moments) tile.add_moments();
            if (job.energies)
                tile.add_energies();
            else if constexpr (Sparse)
                tile.scatter();
            else
                tile.sum_columns(sums, carry);
            __syncthreads();  // the tile may be overwritten
        }
    }

    if (nearby && !job.energies)
        for (i64 j = threadIdx.x; j < size && job.first < job.last; j += blockDim.x) {
            job.out[j] = sums[j];
            if (carry) job.carry[j] = carry[j];
        }
}
#endif
