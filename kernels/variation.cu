// The step of Algorithm 1 with total variation, in the precision of Scalar. backends/variation.py is its reference.
//
// A thread takes a voxel, and reads its neighbours through the cache. Each of the three launches needs the neighbours'
// results of the one before. In between, y holds v, and `projections` holds the trial image less beta x.
//
// Memory traffic: about 30 numbers for each voxel, over the three launches.
#include "types.cuh"

// The sizes of the images, which the host fills in. An image has 3 axes, or else 2 and a single slice.
struct Grid {
    i64 images, columns, rows, slices, axes;
    i64 bounds;  // how many lower bounds an image has: 1, or one for each voxel
};

// One voxel of one image. Axes are counted from the last one here: along a row, down a column, and through the slices.
struct Voxel {
    const Grid& grid;
    i64 n, image, at;
    unsigned place[3];

    __device__ Voxel(const Grid& grid, i64 index)
        : grid(grid), n(grid.columns * grid.rows * grid.slices), image(index / n), at(index % n) {
        const unsigned line = at / grid.columns;
        place[0] = at - line * grid.columns;
        place[1] = line % unsigned(grid.rows);
        place[2] = line / unsigned(grid.rows);
    }
    __device__ i64 size(int axis) const { return axis == 0 ? grid.columns : axis == 1 ? grid.rows : grid.slices; }
    __device__ i64 stride(int axis) const { return axis == 0 ? 1 : axis == 1 ? grid.columns : grid.columns * grid.rows; }
    // Returns the place of the voxel's component on that axis in the (k, axes, n) dual variable.
    __device__ i64 component(int axis) const { return ((image + 1) * grid.axes - 1 - axis) * n + at; }

    // Returns clip(v + step * div p), for the dual variable p.
    __device__ Scalar primal(Scalar v, Scalar step, const Scalar* dual, const Scalar* bounds) const {
        Scalar divergence = 0;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
            if (axis < grid.axes)
                divergence += dual[component(axis)] - (place[axis] ? dual[component(axis) - stride(axis)] : 0);
        const Scalar* const lower = bounds + 2 * image * grid.bounds + (grid.bounds > 1 ? at : 0);
        return fmin(fmax(v + step * divergence, *lower), lower[grid.bounds]);
    }
};

template <class Visit>
__device__ inline void for_each_voxel(const Grid& grid, Visit visit) {
    const i64 count = grid.images * grid.slices * grid.rows * grid.columns;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < count; e += i64(gridDim.x) * blockDim.x)
        visit(e, Voxel(grid, e));
}

// The first launch moves y by the projections, to v, and forms the trial image from the last dual variable.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_trial_image(const Grid grid, const Scalar* x, Scalar* y, Scalar* projections, const Scalar* dual,
                    const Scalar* steps, const Scalar* bounds, Scalar beta) {
    for_each_voxel(grid, [&](i64 e, const Voxel& voxel) {
        y[e] += steps[e] * projections[e];
        projections[e] = voxel.primal(y[e], steps[e], dual, bounds) - beta * x[e];
    });
}

// The second launch takes a step of projected ascent on the dual variable.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_ascend(const Grid grid, const Scalar* trial, Scalar* dual, const Scalar* steps, const Scalar* strength) {
    constexpr int NORM_AN_AXIS = 4;  // as in the reference
    for_each_voxel(grid, [&](i64 e, const Voxel& voxel) {
        const Scalar dual_step = 1 / (NORM_AN_AXIS * grid.axes * steps[e]), longest = strength[voxel.image];
        Scalar p[3] = {}, square = 0;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
            if (voxel.place[axis] + 1 < voxel.size(axis)) {
                p[axis] = dual[voxel.component(axis)] + dual_step * (trial[e + voxel.stride(axis)] - trial[e]);
                square += p[axis] * p[axis];
            }
        const Scalar length = sqrt(square), factor = length > longest ? longest / length : 1;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
            if (axis < grid.axes) dual[voxel.component(axis)] = factor * p[axis];
    });
}

// The third launch forms x from the new dual variable, sets y by the momentum, and clears the projections.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_move_image(const Grid grid, Scalar* x, Scalar* y, Scalar* projections, Scalar* tail_sum, const Scalar* dual,
                   const Scalar* steps, const Scalar* bounds, Scalar beta, int in_tail) {
    for_each_voxel(grid, [&](i64 e, const Voxel& voxel) {
        const Scalar moved = voxel.primal(y[e], steps[e], dual, bounds);
        y[e] = moved + beta * (moved - x[e]);
        x[e] = moved;
        projections[e] = 0;
        if (in_tail) tail_sum[e] += moved;
    });
}
