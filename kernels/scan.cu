// The norms of a matrix's rows and columns.
#include "types.cuh"

// Row and column sums of squares of sqrt(weights) A diag(scales), and column sums of magnitudes without the
// scales. Each system has `parts` blocks. Groups of lanes sum along a tile's rows; then threads sum down its
// columns while it is still in cache. columns is (systems, parts, 2, n), or (systems, 2, n) for a sparse A,
// and zero on entry.
// Memory traffic: A once, and a dense one again through the cache.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_scan(const Scalar* values, const void* indices, const void* starts, const Layout layout, int parts,
             const double* weights, i64 weights_stride, const double* scales, i64 scales_stride, double* row_squares,
             double* columns) {
    const i64 s = blockIdx.x / parts, part = blockIdx.x % parts, n = layout.n, last = share(layout.m, part + 1, parts);
    const Matrix A(values, indices, starts, layout, s);
    const double *weight = of_system(weights, weights_stride, s), *scale = scales + s * scales_stride;
    double *squares = columns + (SPARSE ? s : blockIdx.x) * 2 * n, *magnitudes = squares + n;
    const int lanes = layout.lanes < WARP ? layout.lanes : WARP, tile_rows = blockDim.x / lanes;

    for (i64 first = share(layout.m, part, parts); first < last; first += tile_rows) {
        const i64 row = first + threadIdx.x / lanes;
        double total = 0;
        if (row < last) {
            const double root = root_weight(weight, row);
            const auto start = A.start(row);
            for (i64 p = threadIdx.x % lanes, length = A.length(row); p < length; p += lanes) {
                const Work a = root * widen(A.value(start, p));
                const i64 j = A.column(start, p);
                const double square = squared(scale[j] * a);
                total += square;
                if constexpr (SPARSE) {
                    add_atomically(squares + j, square);
                    add_atomically(magnitudes + j, magnitude(a));
                }
            }
        }
        total = lane_sum(total, lanes);
        if (row < last && threadIdx.x % lanes == 0) row_squares[s * layout.m + row] = total;

        for (i64 base = 0; !SPARSE && base < n; base += blockDim.x / layout.slices) {
            const i64 j = base + threadIdx.x / layout.slices, end = smaller(first + tile_rows, last);
            double square = 0, size = 0;
            for (i64 i = first + threadIdx.x % layout.slices; i < end && j < n; i += layout.slices) {
                const Work a = root_weight(weight, i) * widen(A.value(A.start(i), j));
                square += squared(scale[j] * a);
                size += magnitude(a);
            }
            square = lane_sum(square, layout.slices);
            size = lane_sum(size, layout.slices);
            if (j < n && threadIdx.x % layout.slices == 0) {
                squares[j] += square;
                magnitudes[j] += size;
            }
        }
    }
}
