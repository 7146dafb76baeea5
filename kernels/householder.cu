// QR factorisations of a batch of small matrices. cuSOLVER would take them one call at a time.
//
// Memory traffic: each matrix once, and again through the cache for each column.
#include "types.cuh"

// Returns the 2-norm, scaling by the largest entry so that no square underflows. Every lane of the warp has to call it.
__device__ inline double warp_norm(const Work* v, int length) {
    double largest = 0, sum = 0;
    for (int r = threadIdx.x % WARP; r < length; r += WARP) largest = fmax(largest, magnitude(v[r]));
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        largest = fmax(largest, __shfl_xor_sync(WHOLE_WARP, largest, distance));
    for (int r = threadIdx.x % WARP; r < length; r += WARP) sum += squared(v[r] / (largest > 0 ? largest : 1));
    return largest * sqrt(lane_sum(sum, WARP));
}

// Rows `first` and on of v become (I - tau u u^H) v, where u has a 1 in row `first` and tau is stored there.
// A lane always has the same rows, so it reads only its own writes. Every lane of the warp has to call it.
__device__ inline void reflect(const Work* u, Work* v, int first, int m) {
    Work sum{}, tau = u[first];
    for (int r = threadIdx.x % WARP; r < m; r += WARP)
        if (r >= first) sum += r == first ? v[r] : conjugate(u[r]) * v[r];
    sum = real_part(tau) * lane_sum(sum, WARP);
    for (int r = threadIdx.x % WARP; r < m; r += WARP)
        if (r >= first) v[r] = v[r] - (r == first ? sum : sum * u[r]);
}

// A block takes one m x n matrix, and a warp one of its columns at a time. `columns` is (systems, n, m), so that loads
// are coalesced, and is overwritten with the reflectors. With r = min(m, n), Rs is (systems, r, n) and zero on entry.
// Qs is null, or else (systems, r, m) and zero on entry: it gets the columns of Q.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2) rka_householder(Work* columns, int m, int n, Work* Rs, Work* Qs) {
    const int rank = m < n ? m : n, lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    Work *const A = columns + i64(blockIdx.x) * n * m, *const R = Rs + i64(blockIdx.x) * rank * n;
    for (int j = 0; j < rank; ++j) {
        Work* const u = A + i64(j) * m;
        const Work top = u[j];
        const double length = warp_norm(u + j, m - j), size = modulus(top);
        Work phase{};
        if (size > 0) phase = top / size;
        else real_part(phase) = 1;
        __syncthreads();  // all have read column j
        for (int r = j + 1 + threadIdx.x; r < m && length > 0; r += blockDim.x)
            u[r] = conjugate(phase) * (u[r] / (size + length));
        if (threadIdx.x == 0) {
            R[i64(j) * n + j] = -length * phase;
            real_part(u[j]) = length > 0 ? 1 + size / length : 0;
        }
        __syncthreads();  // the reflector is complete
        for (int c = j + 1 + warp; c < n; c += warps) {
            reflect(u, A + i64(c) * m, j, m);
            if (lane == j % WARP) R[i64(j) * n + c] = A[i64(c) * m + j];
        }
        __syncthreads();  // the next column is complete
    }
    for (int c = warp; Qs && c < rank; c += warps) {  // column c of Q: reflectors c to 0 on a unit vector
        Work* const q = Qs + (i64(blockIdx.x) * rank + c) * m;
        if (lane == c % WARP) real_part(q[c]) = 1;
        for (int j = c; j >= 0; --j) reflect(A + i64(j) * m, q, j, m);
    }
}
