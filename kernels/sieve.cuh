// The quantile of the distances from x to an iteration's drawn rows, for quantile RKA; see `Sieve` in backends/base.py.
// Each block finds it for itself.
#pragma once
#include "types.cuh"

#ifdef RKA_SIEVE
constexpr double TIED = 1 + 1e-9;  // as in backends/base.py

// Returns how many of the distances pass the test. Every thread of the block calls this.
template <class Test>
__device__ inline double count_if(const double* distances, i64 q, Test test) {
    double* const parts = reinterpret_cast<double*>(shared_memory);
    double count = 0;
    for (i64 i = threadIdx.x; i < q; i += blockDim.x) count += test(distances[i]);
    count = lane_sum(count, WARP);
    if (threadIdx.x % WARP == 0) parts[threadIdx.x / WARP] = count;
    __syncthreads();  // every warp's count is there
    count = 0;
    for (int warp = 0; warp < blockDim.x / WARP; ++warp) count += parts[warp];
    __syncthreads();  // the counts have been read
    return count;
}

// Returns the distance at that rank, by bisection on its bits: doubles that are not negative sort as their bits do.
__device__ inline double quantile(const double* distances, i64 q, i64 rank) {
    u64 found = 0;
#pragma unroll 1
    for (int bit = 62; bit >= 0; --bit) {
        const u64 trial = found | 1ull << bit;
        if (count_if(distances, q, [=](double d) { return u64(__double_as_longlong(d)) < trial; }) <= rank) found = trial;
    }
    return __longlong_as_double(found);
}
#endif
