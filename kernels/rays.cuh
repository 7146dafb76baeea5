// Where a ray of a scan runs, in the precision of Scalar. backends/rays.py defines the rays and their weights.
#pragma once
#include "types.cuh"

// The sizes of a scan's volume and detector. The host fills it in (cuda/tracer.py).
struct Scanner {
    i64 volume[3], rows, columns, divergent, flat;
    i64 first_ray;  // the one that is row 0 of a launch, where a scan stands in for a sparse matrix
};

// A ray along one of the two axes that are not its main one.
struct Line {
    Scalar start, slope;  // where it crosses slab 0, and how far it moves with each slab
    int size;
    i64 stride;

    // Narrows the range of slabs to those in which the ray may be within a voxel of the volume.
    __device__ void confine(Scalar& first, Scalar& last) const {
        if (slope == 0) {
            if (start <= -1 || start >= size) last = 0;
            return;
        }
        const Scalar one = (-1 - start) / slope, other = (size - start) / slope;
        first = fmax(first, floor(fmin(one, other)));
        last = fmin(last, floor(fmax(one, other)) + 2);
    }
    __device__ Scalar crossing(Scalar slab) const { return start + slab * slope; }
};

// A ray that crosses `slabs` slabs of the volume, from slab `first` on.
struct Ray {
    Line outer, inner;
    Scalar length;  // within a slab
    i64 stride;     // from one slab to the next
    int first, slabs;
};

template <class T>
__device__ inline T along(int axis, T z, T y, T x) {
    return axis == 0 ? z : axis == 1 ? y : x;
}

// Returns the ray of that number, which counts through the views, and then through each detector's rows and columns.
__device__ inline Ray ray_of(const Scalar* views, const Scanner& S, i64 number) {
    // Directions within this factor are tied, so that rounding does not choose the main axis of a diagonal ray.
    constexpr Scalar TIED = sizeof(Scalar) == 8 ? 1 + 1e-9 : 1 + 1e-6;
    const i64 pixels = S.rows * S.columns, view = number / pixels;
    const unsigned pixel = number - view * pixels, down = pixel / unsigned(S.columns), across = pixel - down * S.columns;
    const Scalar* const V = views + 12 * view;
    const Scalar z = V[0] + down * V[3] + across * V[6], dz = S.divergent * z - V[9];
    const Scalar y = V[1] + down * V[4] + across * V[7], dy = S.divergent * y - V[10];
    const Scalar x = V[2] + down * V[5] + across * V[8], dx = S.divergent * x - V[11];
    const int main = fabs(dz) > TIED * fmax(fabs(dy), fabs(dx)) ? 0 : 1 + (fabs(dx) > TIED * fabs(dy));

    const auto stride = [&](int axis) { return along<i64>(axis, S.volume[1] * S.volume[2], S.volume[2], 1); };
    const auto line = [&](int axis) {
        const Scalar slope = along(axis, dz, dy, dx) / along(main, dz, dy, dx);
        return Line{along(axis, z, y, x) - along(main, z, y, x) * slope, slope, int(S.volume[axis]), stride(axis)};
    };
    const Line outer = line(main == 0), inner = line(2 - (main == 2));
    Scalar first = 0, last = S.volume[main];
    outer.confine(first, last);
    inner.confine(first, last);
    const Scalar length = sqrt(1 + outer.slope * outer.slope + inner.slope * inner.slope);
    return {outer, inner, length, stride(main), int(fmin(first, last)), int(fmax(last - first, Scalar(0)))};
}
