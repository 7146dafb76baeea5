// Cholesky factors of many small matrices; backends/packed.py defines them. A thread owns a matrix, and entry e of all
// t matrices is contiguous, so every access is coalesced and no thread waits for another.
#include "types.cuh"

__device__ inline i64 packed_row(i64 i) { return i * (i + 1) / 2; }

// In place. Four rows go together, to share the loads of the pivot's row: n^3 / 5 loads a matrix, mostly from cache.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2) rka_factor_packed(double* matrices, i64 n, i64 t, double floor) {
    constexpr int ROWS = 4;
    for (i64 s = i64(blockIdx.x) * blockDim.x + threadIdx.x; s < t; s += i64(gridDim.x) * blockDim.x) {
        double* const L = matrices + s;
        for (i64 j = 0; j < n; ++j) {
            const double* const top = L + packed_row(j) * t;
            double inverse = 0;
            for (i64 i = j; i < n; i += ROWS) {
                double *rows[ROWS], sums[ROWS];
#pragma unroll
                for (int u = 0; u < ROWS; ++u) {
                    rows[u] = L + packed_row(smaller(i + u, n - 1)) * t;
                    sums[u] = rows[u][j * t];
                }
                const double least = floor * sums[0];
#pragma unroll 2
                for (i64 p = 0; p < j; ++p)
#pragma unroll
                    for (int u = 0; u < ROWS; ++u) sums[u] -= top[p * t] * rows[u][p * t];
                if (i == j) {
                    const double pivot = sums[0] < least ? least : sums[0];  // so that NaN stays NaN
                    inverse = pivot != 0 ? 1 / sqrt(pivot) : 0;
                }
#pragma unroll
                for (int u = 0; u < ROWS; ++u)
                    if (i + u < n) rows[u][j * t] = i + u == j ? inverse : sums[u] * inverse;
            }
        }
    }
}

// vectors (count, n, t) are overwritten with the solutions; squares is (count, t). A thread owns a vector.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_substitute(const double* factors, i64 count, i64 n, i64 t, double* vectors, double* squares) {
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < count * t; e += i64(gridDim.x) * blockDim.x) {
        const double* const L = factors + e % t;
        double* const z = vectors + e / t * n * t + e % t;
        double total = 0;
        for (i64 i = 0; i < n; ++i) {
            double entry = z[i * t];
            for (i64 p = 0; p < i; ++p) entry -= L[(packed_row(i) + p) * t] * z[p * t];
            z[i * t] = entry *= L[(packed_row(i) + i) * t];
            total += entry * entry;
        }
        squares[e] = total;
        for (i64 i = n - 1; i >= 0; --i) {
            double entry = z[i * t];
            for (i64 p = i + 1; p < n; ++p) entry -= L[(packed_row(p) + i) * t] * z[p * t];
            z[i * t] = entry * L[(packed_row(i) + i) * t];
        }
    }
}
