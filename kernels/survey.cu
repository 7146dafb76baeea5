// The kernels that describe a matrix: some of its rows, and its QR factor.
#include "types.cuh"

// out (systems, count, n), zero on entry, gets the listed rows of sqrt(weights) A. A group of lanes copies one.
// Memory traffic: the listed rows once.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_gather(const Scalar* values, const void* indices, const void* starts, const Layout layout, i64 systems,
               const i64* rows, i64 count, const double* weights, i64 weights_stride, Work* out) {
    const int lanes = layout.lanes;
    const i64 groups = i64(gridDim.x) * (blockDim.x / lanes);
    for (i64 g = i64(blockIdx.x) * (blockDim.x / lanes) + threadIdx.x / lanes; g < systems * count; g += groups) {
        const Matrix A(values, indices, starts, layout, g / count);
        const i64 row = rows[g % count], start = A.start(row), length = A.length(row);
        const double root = root_weight(of_system(weights, weights_stride, g / count), row);
        for (i64 p = threadIdx.x % lanes; p < length; p += lanes)
            out[g * layout.n + A.column(start, p)] = root * widen(A.values[start + p]);
    }
}

// The QR factor R of a dense sqrt(weights) A diag(scales), by Householder reflections. A block takes one part of one
// system at a time, and folds its rows into that part's R a tile at a time. A thread owns a column, so
// accesses are coalesced and a reflection needs one barrier. Rs is (systems, parts, n, n), zero on entry;
// tiles is scratch, (blocks, tile_rows, n).
// Memory traffic: A once, and each tile again through the cache.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_triangle(const Scalar* values, const void* indices, const void* starts, const Layout layout, i64 systems,
                 int parts, int tile_rows, const double* weights, i64 weights_stride, const double* scales,
                 i64 scales_stride, Work* Rs, Work* tiles) {
    const i64 n = layout.n;
    Work* const tile = tiles + blockIdx.x * n * tile_rows;
    for (i64 item = blockIdx.x; item < systems * parts; item += gridDim.x) {
        const i64 s = item / parts, last = share(layout.m, item % parts + 1, parts);
        const Matrix A(values, indices, starts, layout, s);
        const double *weight = of_system(weights, weights_stride, s), *scale = scales + s * scales_stride;
        Work* const R = Rs + item * n * n;
        for (i64 first = share(layout.m, item % parts, parts); first < last; first += tile_rows) {
            const int count = smaller(tile_rows, last - first);
            for (i64 e = threadIdx.x; e < count * n; e += blockDim.x) {
                const i64 i = first + e / n, j = e % n;
                tile[e] = scale[j] * (root_weight(weight, i) * widen(A.values[A.start(i) + j]));
            }
            __syncthreads();  // the tile is loaded
            for (i64 j = 0; j < n; ++j) {
                const double top = real_part(R[j * n + j]);
                double below = 0;
#pragma unroll 4
                for (int r = 0; r < count; ++r) below += squared(tile[r * n + j]);
                const bool reflect = !(below < 1e-290);
                const double length = copysign(sqrt(top * top + below), top), head = top + length;
                for (i64 c = j + 1 + threadIdx.x; reflect && c < n; c += blockDim.x) {
                    Work factor = head * R[j * n + c];  // the reflector is (head, column j)
#pragma unroll 4
                    for (int r = 0; r < count; ++r) factor += conjugate(tile[r * n + j]) * tile[r * n + c];
                    factor = 1 / (length * head) * factor;
                    R[j * n + c] = R[j * n + c] - head * factor;
#pragma unroll 4
                    for (int r = 0; r < count; ++r) tile[r * n + c] = tile[r * n + c] - factor * tile[r * n + j];
                }
                __syncthreads();  // the next column is complete, and all have read the diagonal
                if (reflect && threadIdx.x == 0) real_part(R[j * n + j]) = -length;
            }
        }
    }
}
