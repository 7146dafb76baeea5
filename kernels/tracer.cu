// Products with a scan's rays, wholly in the precision of Scalar. backends/tracer.py is their reference.
//
// A lane follows one ray through one image, slab by slab. Adjacent lanes take adjacent rays of a view, whose voxels share
// cache lines. Both directions go through `follow`, so the adjoint has the very weights of the product. Texture units
// are not used, since they interpolate with 8-bit weights.
//
// Memory traffic: x through L2, atomics on its sums, and a few numbers for each ray.
#include "rays.cuh"

// The two adjacent voxels that are nearest to where a ray crosses a slab, along one axis. Both are inside the volume,
// and their weights fall to zero with their distance, so the loop needs no branch at the faces.
struct Neighbours {
    unsigned lower;
    Scalar weight[2];

    __device__ Neighbours(const Line& line, Scalar slab) {
        const Scalar at = line.crossing(slab);
        lower = max(min(int(floor(at)), line.size - 2), 0);
        const Scalar beyond = at - lower, has_upper = line.size > 1;
        weight[0] = 1 - fmin(fabs(beyond), Scalar(1));
        weight[1] = has_upper - fmin(fabs(beyond - 1), has_upper);
    }
};

// Returns the step between voxels along the line's axis, or 0 if there is only one. The host checks that it fits.
__device__ inline unsigned step(const Line& line) { return line.size > 1 ? line.stride : 0; }

// Calls visit(voxel, factor * weight) for the voxels around each crossing, in the image that begins at `start`.
// A weight leaves out the ray's length in a slab.
template <bool Flat, class Voxel, class Visit>
__device__ inline void follow(const Ray& ray, Voxel* images, i64 start, Scalar factor, Visit visit) {
    const unsigned across = step(ray.inner), down = step(ray.outer);
    u64 plane = start + ray.first * ray.stride;
#pragma unroll 1
    for (Scalar slab = ray.first, last = ray.first + ray.slabs; slab < last; ++slab, plane += ray.stride) {
        const Neighbours inner(ray.inner, slab), outer(ray.outer, slab);
        u64 corner = plane + u64(inner.lower) * across + (Flat ? 0 : u64(outer.lower) * down);
        asm("" : "+l"(corner));  // this keeps the compiler from multiplying anew for each of the four voxels
#pragma unroll
        for (int i = 0; i < 2 - Flat; ++i) {
            Voxel* const line = images + i * u64(down);
            const Scalar share = Flat ? factor : factor * outer.weight[i];
            visit(line[corner], share * inner.weight[0]);
            visit((line + across)[corner], share * inner.weight[1]);
        }
    }
}

// Returns the ray's sum through the image that begins at `start`.
__device__ inline Scalar project(const Ray& ray, bool flat, const Scalar* images, i64 start) {
    Scalar sum = 0;
    const auto add = [&](Scalar voxel, Scalar weight) { sum += weight * voxel; };
    flat ? follow<true>(ray, images, start, 1, add) : follow<false>(ray, images, start, 1, add);
    return ray.length * sum;
}

// Adds `value` times the ray's weights to the image that begins at `start`.
__device__ inline void back_project(const Ray& ray, bool flat, Scalar value, Scalar* images, i64 start) {
    const auto add = [](Scalar& voxel, Scalar term) { atomicAdd(&voxel, term); };
    const Scalar factor = ray.length * value;
    flat ? follow<true>(ray, images, start, factor, add) : follow<false>(ray, images, start, factor, add);
}

// The share of one launch: items first ... last - 1 of k images times `count` rays. The host fills it in.
struct Batch {
    i64 m, n, count, first, last;
};

// What one lane works on. Without `rows`, the list has all of the scan's rays.
struct Item {
    i64 index, image, number;
    bool exists;

    __device__ Item(const Batch& batch, const i64* rows)
        : index(batch.first + i64(blockIdx.x) * blockDim.x + threadIdx.x), image(index / batch.count),
          number(rows ? rows[index % batch.count] : index % batch.count), exists(index < batch.last) {}
};

// values (k, count) = A x.
extern "C" __global__ void __launch_bounds__(MAX_THREADS)
    rka_project(const Scalar* views, const Scanner* scanner, const Batch batch, const i64* rows, const Scalar* x,
                Scalar* values) {
    const Item item(batch, rows);
    if (!item.exists) return;
    values[item.index] = project(ray_of(views, *scanner, item.number), scanner->flat, x, item.image * batch.n);
}

// total (k, n) += A^T values.
extern "C" __global__ void __launch_bounds__(MAX_THREADS)
    rka_back_project(const Scalar* views, const Scanner* scanner, const Batch batch, const i64* rows,
                     const Scalar* values, Scalar* total) {
    const Item item(batch, rows);
    if (!item.exists) return;
    back_project(ray_of(views, *scanner, item.number), scanner->flat, values[item.index], total, item.image * batch.n);
}

// total (k, n) += A^T weights (b - A x), for (k, m) weights and b.
extern "C" __global__ void __launch_bounds__(MAX_THREADS)
    rka_add_projections(const Scalar* views, const Scanner* scanner, const Batch batch, const i64* rows, const Scalar* x,
                        const Scalar* b, const Scalar* weights, Scalar* total) {
    const Item item(batch, rows);
    if (!item.exists) return;
    const Ray ray = ray_of(views, *scanner, item.number);
    const i64 at = item.image * batch.m + item.number, start = item.image * batch.n;
    const Scalar residual = b[at] - project(ray, scanner->flat, x, start);
    back_project(ray, scanner->flat, weights[at] * residual, total, start);
}
