// The sweep: A^H (w r) and the moments of r = b - A x, in one read of A.
//
// Memory traffic: A and b once, and 2 k n sums for each block.
#include "registers.cuh"
#include "tiles.cuh"

// Each system has `parts` blocks, which split `count` rows: all of A's, or the listed ones.
// gradients is (systems, parts, 2, k, n), sums and their rounding errors; for a sparse A, (systems, k, n).
// moments is (systems, parts, 2, k). All are zero on entry. If `energies` is not null, only that is written.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, MIN_BLOCKS)
    rka_sweep(const Scalar* values, const void* indices, const void* starts, const Layout layout, const i64* rows,
              i64 rows_stride, i64 count, int parts, int k, const Work* x, const Work* b, i64 b_stride,
              const double* weights, i64 weights_stride, Work* gradients, double* moments, double* energies) {
    const i64 s = blockIdx.x / parts, part = blockIdx.x % parts, size = k * layout.n;
    Work* const out = SPARSE ? of_system(gradients, size, s) : of_system(gradients, 2 * size, blockIdx.x);
    project(Matrix(values, indices, starts, layout, s),
            {of_system(rows, rows_stride, s), share(count, part, parts), share(count, part + 1, parts), k,
             x + s * size, of_system(b, b_stride, s), of_system(weights, weights_stride, s), out,
             SPARSE ? nullptr : of_system(out, size, 1), of_system(moments, 2 * k, blockIdx.x),
             of_system(energies, count, s)});
}
