// A scan in place of a sparse matrix. Each lane makes the entries of its ray's row as it goes, so A takes no memory.
// backends/rays.py defines the rows. The sweep, the scan and RKA are compiled after this file, and are unchanged.
//
// Adjacent lanes take the voxels around one crossing, and then the next slabs'. Memory traffic is that of x and of the
// atomics on its sums, mostly through L2.
#include "types.cuh"

// What the host passes in place of CSR's indices.
struct Scanner {
    i64 volume[3], rows, columns, divergent, flat;
    i64 first_ray;  // the one that is row 0 of this launch
};

// A ray along one of the two axes that are not its main one.
struct Line {
    double start, slope;  // where it crosses slab 0, and how far it moves with each slab
    int size;
    i64 stride;

    // Narrow the range of slabs to those in which it may be within a voxel of the volume.
    __device__ void confine(double& first, double& last) const {
        if (slope == 0) {
            if (start <= -1 || start >= size) last = 0;
            return;
        }
        const double one = (-1 - start) / slope, other = (size - start) / slope;
        first = fmax(first, floor(fmin(one, other)));
        last = fmin(last, floor(fmax(one, other)) + 2);
    }
    __device__ double crossing(int slab) const { return fmin(fmax(start + slab * slope, -1.0), double(size)); }
    // Of the lower (0) or the upper (1) neighbour. One outside the volume has no weight, and the place of one inside.
    __device__ double weight(int slab, int side) const {
        const double at = crossing(slab), below = floor(at);
        return below + side < 0 || below + side >= size ? 0 : side ? at - below : 1 - (at - below);
    }
    __device__ i64 offset(int slab, int side) const {
        return min(max(int(floor(crossing(slab))) + side, 0), size - 1) * stride;
    }
};

struct Ray {
    Line outer, inner;
    double length;  // within a slab
    i64 stride;     // from one slab to the next
    int first, slabs;
};

template <class T>
__device__ inline T along(int axis, T z, T y, T x) {
    return axis == 0 ? z : axis == 1 ? y : x;
}

template <>
struct Rows<double, true> {
    const double* views;
    const Scanner& scanner;
    const Layout& layout;
    int corner_bits;  // a crossing has 2 voxels around it in a flat volume, and else 4

    __device__ Rows(const double* views, const void* scanner, const void*, const Layout& layout, i64)
        : views(views), scanner(*static_cast<const Scanner*>(scanner)), layout(layout),
          corner_bits(2 - this->scanner.flat) {}

    __device__ Ray start(i64 row) const {
        constexpr double TIED = 1 + 1e-9;
        const Scanner& S = scanner;
        row += S.first_ray;
        const i64 pixels = S.rows * S.columns, view = row / pixels;
        const unsigned pixel = row - view * pixels, down = pixel / unsigned(S.columns), across = pixel - down * S.columns;
        const double* const V = views + 12 * view;
        const double z = V[0] + down * V[3] + across * V[6], dz = S.divergent * z - V[9];
        const double y = V[1] + down * V[4] + across * V[7], dy = S.divergent * y - V[10];
        const double x = V[2] + down * V[5] + across * V[8], dx = S.divergent * x - V[11];
        const int main = fabs(dz) > TIED * fmax(fabs(dy), fabs(dx)) ? 0 : 1 + (fabs(dx) > TIED * fabs(dy));

        const auto stride = [&](int axis) { return along<i64>(axis, S.volume[1] * S.volume[2], S.volume[2], 1); };
        const auto line = [&](int axis) {
            const double slope = along(axis, dz, dy, dx) / along(main, dz, dy, dx);
            return Line{along(axis, z, y, x) - along(main, z, y, x) * slope, slope, int(S.volume[axis]), stride(axis)};
        };
        const Line outer = line(main == 0), inner = line(2 - (main == 2));
        double first = 0, last = S.volume[main];
        outer.confine(first, last);
        inner.confine(first, last);
        const double length = sqrt(1 + outer.slope * outer.slope + inner.slope * inner.slope);
        return {outer, inner, length, stride(main), int(fmin(first, last)), int(fmax(last - first, 0.0))};
    }
    __device__ i64 length(i64 row) const { return i64(start(row).slabs) << corner_bits; }
    __device__ i64 column(const Ray& ray, int p) const {
        const int slab = ray.first + (p >> corner_bits);
        return slab * ray.stride + ray.inner.offset(slab, p & 1) + (scanner.flat ? 0 : ray.outer.offset(slab, p >> 1 & 1));
    }
    __device__ double value(const Ray& ray, int p) const {
        const int slab = ray.first + (p >> corner_bits);
        return ray.length * ray.inner.weight(slab, p & 1) * (scanner.flat ? 1 : ray.outer.weight(slab, p >> 1 & 1));
    }
};

// values (m, k) = A x for x (k, n); or, for the adjoint, x += A^T values. A warp takes one ray and vector at a time.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_rays(const double* views, const void* scanner, const void* unused, const Layout layout, i64 k, int adjoint,
             double* x, double* values) {
    const Matrix A(views, scanner, unused, layout, 0);
    const i64 warps = i64(gridDim.x) * (blockDim.x / WARP);
    for (i64 e = i64(blockIdx.x) * (blockDim.x / WARP) + threadIdx.x / WARP; e < layout.m * k; e += warps) {
        const Ray ray = A.start(e / k);
        double* const vector = x + e % k * layout.n;
        double value = adjoint ? values[e] : 0;
        for (int p = threadIdx.x % WARP; p < ray.slabs << A.corner_bits; p += WARP) {
            if (adjoint)
                add_atomically(vector + A.column(ray, p), A.value(ray, p) * value);
            else
                value += A.value(ray, p) * vector[A.column(ray, p)];
        }
        value = lane_sum(value, WARP);
        if (!adjoint && threadIdx.x % WARP == 0) values[e] = value;
    }
}
