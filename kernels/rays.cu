// A tomographic scan in place of a sparse matrix. Each lane makes the entries of its ray's row as it goes, so A takes
// no memory. sweep.cu, scan.cu and iterate.cu are compiled after this file, and are unchanged.
//
// Their rows may be drawn at random, so a row has several lanes. Adjacent lanes take the voxels around one crossing, and
// then the next slabs'. Memory traffic is that of x and of the atomics on its sums, mostly through L2.
#include "rays.cuh"

// Returns the weight of a crossing's lower (side 0) or upper (side 1) neighbour. One outside the volume has none.
__device__ inline double neighbour_weight(const Line& line, int slab, int side) {
    const double at = line.crossing(slab), below = floor(at);
    return below + side < 0 || below + side >= line.size ? 0 : side ? at - below : 1 - (at - below);
}

// Returns the offset of a crossing's neighbour along the line's axis. One outside the volume gets that of one inside.
__device__ inline i64 neighbour_offset(const Line& line, int slab, int side) {
    return min(max(int(floor(line.crossing(slab))) + side, 0), line.size - 1) * line.stride;
}

// The view of rows from types.cuh, with a `Ray` in place of the offset at which a row starts.
template <>
struct Rows<double, true> {
    const double* views;
    const Scanner& scanner;
    const Layout& layout;
    int corner_bits;  // a crossing has 2 voxels around it in a flat volume, and else 4

    __device__ Rows(const double* views, const void* scanner, const void*, const Layout& layout, i64)
        : views(views), scanner(*static_cast<const Scanner*>(scanner)), layout(layout),
          corner_bits(2 - this->scanner.flat) {}

    __device__ Ray start(i64 row) const { return ray_of(views, scanner, scanner.first_ray + row); }
    __device__ i64 length(i64 row) const { return i64(start(row).slabs) << corner_bits; }
    __device__ i64 column(const Ray& ray, int p) const {
        const int slab = ray.first + (p >> corner_bits);
        const i64 outer = scanner.flat ? 0 : neighbour_offset(ray.outer, slab, p >> 1 & 1);
        return slab * ray.stride + outer + neighbour_offset(ray.inner, slab, p & 1);
    }
    __device__ double value(const Ray& ray, int p) const {
        const int slab = ray.first + (p >> corner_bits);
        const double outer = scanner.flat ? 1 : neighbour_weight(ray.outer, slab, p >> 1 & 1);
        return ray.length * neighbour_weight(ray.inner, slab, p & 1) * outer;
    }
};
