// The heart of the sweep and of RKA: one block adds up the projections onto a range of rows,
//
//     out += sum_i weights_i (b_i - A_i x) conj(A_i)        for each of k right-hand sides.
//
// `project` is that of registers.cuh if RKA_LANES is defined, and else that of tiles.cuh.
#pragma once
#include "types.cuh"

// One block's job.
struct Projection {
    const i64* rows;        // the drawn rows; null for consecutive ones
    i64 first, last;        // the range of them that this block takes
    int k;
    const Work* x;          // (k, n). Other blocks write it between iterations, so it is not __restrict__.
    const Work* b;          // (m, k), or null for zero
    const double* weights;  // (m), or null for ones
    Work* out;              // (k, n)
    Work* carry;            // (k, n) or null: the rounding errors of out
    double* moments;        // (2, k) or null: sums of the weighted squared residuals, and of their squares
    double* energies;       // by position, or null: each row's weighted squared residuals, in place of out
#ifdef RKA_SIEVE
    const double* distances;  // by position, or null. Rows beyond the cut are left out, and the others scaled
    double cut, scaling;
#endif
};

// Adjacent entries of a row, which one instruction loads.
template <class T, int Width>
struct alignas(Width * sizeof(T)) Pack {
    T at[Width];
};
