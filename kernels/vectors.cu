// The kernels for long arrays other than A, such as b and the weights.
//
// Memory traffic: each kernel reads its array once.
#include "types.cuh"

enum Reduction { SUM, MAX, LEAST, MIN, SQUARES, PEAK };  // as in backends/base.py

// Returns the sum or the extreme of u and v that `how` calls for. A maximum keeps NaN, and so does a minimum.
__device__ inline double combine(int how, double u, double v) {
    if (how == SUM || how == SQUARES) return u + v;
    if (how == LEAST || how == MIN) return (v != 0 || how == MIN) && (v < u || v != v) ? v : u;
    return v > u || v != v ? v : u;
}

// Sums or extremes down the rows. CuPy would give each result to one block, and make temporaries of the array's size.
// values is (systems, m, width) and out is (systems, parts, width). A block takes one part of the rows of `lanes`
// adjacent columns, a power of two, so its loads are coalesced. Results have a fixed order.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_reduce(const double* values, i64 values_stride, i64 m, i64 width, int how, int lanes, int parts,
               const double* weights, i64 weights_stride, double* out) {
    __shared__ double partial[MAX_THREADS];
    const i64 tiles = (width + lanes - 1) / lanes, s = blockIdx.x / tiles / parts, part = blockIdx.x / tiles % parts;
    const i64 j = blockIdx.x % tiles * lanes + threadIdx.x % lanes, last = j < width ? share(m, part + 1, parts) : 0;
    const double *column = values + s * values_stride + j, *weight = of_system(weights, weights_stride, s);
    double result = how == LEAST || how == MIN ? __longlong_as_double(0x7ff0000000000000) : 0;  // infinity
#pragma unroll 4
    for (i64 i = share(m, part, parts) + threadIdx.x / lanes; i < last; i += blockDim.x / lanes) {
        double v = column[i * width];
        if (weight) v *= sqrt(weight[i]);
        result = combine(how, result, how == SQUARES ? v * v : how == PEAK ? fabs(v) : v);
    }
    partial[threadIdx.x] = result;
    for (int half = blockDim.x / 2; half >= lanes; half /= 2) {
        __syncthreads();  // the upper half is complete
        if (threadIdx.x < half) partial[threadIdx.x] = combine(how, partial[threadIdx.x], partial[threadIdx.x + half]);
    }
    if (threadIdx.x < lanes && j < width) out[(s * parts + part) * width + j] = partial[threadIdx.x];
}

// Converts floats to doubles. CuPy's own casts would flush subnormal ones to zero. A complex number counts as two.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2) rka_widen(const float* values, i64 count, double* out) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < count; e += threads) out[e] = widen(values[e]);
}

// Converts doubles to floats, keeping subnormal results.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2) rka_narrow(const double* values, i64 count, float* out) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < count; e += threads) out[e] = narrow(values[e]);
}

// totals[s, j] = the sum over c of partials[s, c, j], compensated and in a fixed order. A thread owns an
// entry, so adjacent threads read adjacent doubles.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_fold(const double* partials, i64 systems, int copies, i64 width, double* totals) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < systems * width; e += threads) {
        const double* terms = partials + e / width * copies * width + e % width;
        double total = 0, carry = 0;
#pragma unroll 8
        for (int c = 0; c < copies; ++c) add_compensated(total, carry, terms[c * width]);
        totals[e] = total + carry;
    }
}
