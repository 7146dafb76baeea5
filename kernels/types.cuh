// Scalars, and a view of A's rows. The sources are compiled once for each kind of matrix:
//   RKA_SCALAR  float, double, complex64 or complex128: how A is stored
//   RKA_SPARSE  true for CSR
// All arithmetic is in double precision (Work), whatever A is stored in; but not in tracer.cu and variation.cu. So on a
// card with few FP64 units, those and not memory may limit a float32 matrix.
//
// Throughout, a *lane* is one of the threads that share a row, and a system's *parts* are the blocks that share its
// rows. A comment on a barrier says what holds once it is passed. Memory traffic is counted from the source.
#pragma once

using i64 = long long;
using u64 = unsigned long long;

[[maybe_unused]] constexpr int WARP = 32;
[[maybe_unused]] constexpr int MAX_THREADS = 256;
[[maybe_unused]] constexpr unsigned WHOLE_WARP = 0xffffffffu;
[[maybe_unused]] constexpr u64 GOLDEN = 0x9E3779B97F4A7C15ull;  // 2^64 over the golden ratio, for hashing

extern __shared__ __align__(16) unsigned char shared_memory[];

template <class Real>
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;
};
using complex64 = Complex<float>;
using complex128 = Complex<double>;

// CuPy compiles with -ftz=true, under which a plain conversion would flush subnormal floats to zero.
__device__ inline double widen(float v) {
    double wide;
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(v));
    return wide;
}
__device__ inline double widen(double v) { return v; }
__device__ inline complex128 widen(complex128 v) { return v; }
__device__ inline complex128 widen(complex64 v) { return {widen(v.re), widen(v.im)}; }

// Returns the nearest number of single precision, subnormal ones included.
__device__ inline float narrow(double v) {
    float single;
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(single) : "d"(v));
    return single;
}
__device__ inline double to_single(double v) { return widen(narrow(v)); }
__device__ inline complex128 to_single(complex128 v) { return {to_single(v.re), to_single(v.im)}; }

using Scalar = RKA_SCALAR;
using Work = decltype(widen(Scalar()));
[[maybe_unused]] constexpr bool SPARSE = RKA_SPARSE;
// The blocks of a sweep or an iteration that have to fit on one SM. Two leave each thread half the registers, which
// would spill for complex numbers, on Volta, and for the variants with rows in registers, a sieve, or rays.
#if __CUDA_ARCH__ == 700 || defined(RKA_LANES) || defined(RKA_SIEVE) || defined(RKA_RAYS)
[[maybe_unused]] constexpr int MIN_BLOCKS = 1;
#else
[[maybe_unused]] constexpr int MIN_BLOCKS = sizeof(Work) == 8 ? 2 : 1;
#endif

__device__ inline complex128 operator+(complex128 u, complex128 v) { return {u.re + v.re, u.im + v.im}; }
__device__ inline complex128 operator-(complex128 u, complex128 v) { return {u.re - v.re, u.im - v.im}; }
__device__ inline complex128 operator*(double s, complex128 v) { return {s * v.re, s * v.im}; }
__device__ inline complex128 operator*(complex128 u, complex128 v) {
    return {u.re * v.re - u.im * v.im, u.re * v.im + u.im * v.re};
}
__device__ inline complex128 operator/(complex128 v, double s) { return {v.re / s, v.im / s}; }
__device__ inline void operator+=(complex128& u, complex128 v) { u = u + v; }

__device__ inline double conjugate(double v) { return v; }
__device__ inline complex128 conjugate(complex128 v) { return {v.re, -v.im}; }
__device__ inline double& real_part(double& v) { return v; }
__device__ inline double& real_part(complex128& v) { return v.re; }
__device__ inline double squared(double v) { return v * v; }
__device__ inline double squared(complex128 v) { return v.re * v.re + v.im * v.im; }
// Returns Re(conj(u) v). With u = weight * v it is a weighted square, which is 0 for a weight of 0 however large v is.
__device__ inline double real_product(double u, double v) { return u * v; }
__device__ inline double real_product(complex128 u, complex128 v) { return u.re * v.re + u.im * v.im; }
__device__ inline double modulus(double v) { return fabs(v); }
__device__ inline double modulus(complex128 v) { return hypot(v.re, v.im); }
__device__ inline double magnitude(double v) { return fabs(v); }
__device__ inline double magnitude(complex128 v) { return fabs(v.re) + fabs(v.im); }

__device__ inline void add_atomically(double* total, double v) { atomicAdd(total, v); }
__device__ inline void add_atomically(complex128* total, complex128 v) {
    add_atomically(&total->re, v.re);
    add_atomically(&total->im, v.im);
}

// total += term, keeping what the addition rounds away in carry (Knuth's two-sum).
template <class T>
__device__ inline void add_compensated(T& total, T& carry, T term) {
    const T sum = total + term, added = sum - total;
    carry += (total - (sum - added)) + (term - added);
    total = sum;
}

// Returns the sum of v over each run of `width` lanes, a power of two. Every lane of the warp has to call it.
__device__ inline double lane_sum(double v, int width) {
    for (int distance = width / 2; distance > 0; distance /= 2) v += __shfl_xor_sync(WHOLE_WARP, v, distance, width);
    return v;
}
__device__ inline complex128 lane_sum(complex128 v, int width) { return {lane_sum(v.re, width), lane_sum(v.im, width)}; }

__device__ inline double root_weight(const double* weights, i64 row) { return weights ? sqrt(weights[row]) : 1.0; }

__device__ inline i64 smaller(i64 a, i64 b) { return a < b ? a : b; }

// Returns the start of share number `part`, if `total` items are cut into `parts` equal shares.
__device__ inline i64 share(i64 total, i64 part, i64 parts) { return total * part / parts; }

// Returns system s of an array, or null for a null array. A stride of 0 shares one array among all systems.
template <class T>
__device__ inline T* of_system(T* array, i64 stride, i64 s) {
    return array ? array + s * stride : nullptr;
}

// A matrix's shape, and how a block's threads cover it. The host fills it in (cuda/layout.py).
struct Layout {
    i64 m, n, row_stride, system_stride;  // strides in elements
    int wide_indices;                     // CSR indices are 64-bit
    int lanes;                            // threads that share a row: part of a warp, a warp, or several
    int slices;                           // threads that share a column of a tile
    int tile_rows;                        // rows that a block handles between barriers
    int packed;                           // rows can be loaded 128 bits at a time
    int stage_pitch;                      // elements between a tile's rows in shared memory; 0 if not staged
    int ids_at, dots_at, squares_at;      // byte offsets into shared memory
    int sums_at;                          // a byte offset too; -1 if the block's sums stay in global memory
};

// A view of one system's rows, dense or CSR. Every offset is 64-bit.
template <class T, bool Sparse>
struct Rows {
    const T* values;
    const void* indices;
    const void* starts;
    const Layout& layout;

    __device__ Rows(const T* values, const void* indices, const void* starts, const Layout& layout, i64 system)
        : values(values + system * layout.system_stride), indices(indices), starts(starts), layout(layout) {}

    __device__ i64 start(i64 row) const { return Sparse ? read(starts, row) : row * layout.row_stride; }
    __device__ i64 length(i64 row) const { return Sparse ? read(starts, row + 1) - read(starts, row) : layout.n; }
    __device__ i64 column(i64 start, i64 position) const { return Sparse ? read(indices, start + position) : position; }
    __device__ T value(i64 start, i64 position) const { return values[start + position]; }

   private:
    __device__ i64 read(const void* array, i64 at) const {
        return layout.wide_indices ? static_cast<const i64*>(array)[at] : static_cast<const int*>(array)[at];
    }
};
using Matrix = Rows<Scalar, SPARSE>;
