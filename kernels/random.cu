// The kernels that use random numbers: the draws and the sketch. backends/philox.py is their reference.
#include "types.cuh"

constexpr int BANDS = 4;  // as in backends/base.py

// Returns Philox4x32-10 at counter (draw, system), as a number in [0, 1).
__device__ inline double uniform(u64 key, u64 system, u64 draw) {
    unsigned c0 = draw, c1 = draw >> 32, c2 = system, c3 = system >> 32, k0 = key, k1 = key >> 32;
#pragma unroll
    for (int pass = 0; pass < 10; ++pass) {
        const u64 p0 = u64(c0) * 0xD2511F53u, p1 = u64(c2) * 0xCD9E8D57u;
        c0 = unsigned(p1 >> 32) ^ c1 ^ k0;
        c1 = p1;
        c2 = unsigned(p0 >> 32) ^ c3 ^ k1;
        c3 = p0;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
    return double((u64(c0) << 32 | c1) >> 11) * 0x1p-53;
}

// Returns output number `counter` of SplitMix64.
__device__ inline u64 mix(u64 key, u64 counter) {
    u64 z = counter * GOLDEN + key;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// Hashes 32 bits to 32 under a key, for the rounds of `shuffle`.
__device__ inline unsigned scramble(unsigned value, u64 key) {
    u64 product = u64(value ^ unsigned(key)) * 0xD2511F53u;
    product = u64(unsigned(product ^ (product ^ key) >> 32)) * 0xCD9E8D57u;
    return product ^ product >> 32;
}

// Returns the place of a draw in its pass's permutation of m, by a Feistel network on a grid of 2^bits columns.
__device__ inline i64 shuffle(u64 key, u64 system, u64 draw, u64 m, int bits) {
    const u64 own = mix(mix(key, system), draw / m), last_column = (1ull << bits) - 1, height = (m - 1 >> bits) + 1;
    u64 place = draw % m;
    do {
        u64 row = place >> bits, column = place & last_column;
#pragma unroll
        for (int turn = 0; turn < 3; ++turn) {
            row += scramble(column, own + (2 * turn + 1) * GOLDEN) * height >> 32;
            row -= row >= height ? height : 0;
            column = column + scramble(row, own + (2 * turn + 2) * GOLDEN) & last_column;
        }
        place = row << bits | column;
    } while (place >= m);
    return place;
}

// A thread makes one draw, and finds it in the cumulative table by binary search. A null table is uniform.
// The draws are independent if bits is negative, and else shuffled.
// Memory traffic per draw: log2(m) entries of the table, and 8 bytes written.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_draw(u64 key, i64 systems, i64 start, i64 count, i64 m, i64 bits, const double* tables, i64 table_stride,
             i64* rows) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < systems * count; e += threads) {
        const double* table = of_system(tables, table_stride, e / count);
        const i64 draw = start + e % count, place = bits < 0 ? draw : shuffle(key, e / count, draw, m, bits);
        double u = uniform(key, e / count, place);
        if (bits >= 0) {
            u += double(draw / m * GOLDEN >> 11) * 0x1p-53;
            u = fmin((place + (u - (u >= 1))) / m, 1 - 0x1p-53);
        }
        const double target = u * (table ? table[m - 1] : double(m));
        i64 row = table ? 0 : bits < 0 ? i64(target) : place;
        for (i64 length = table ? m : 0; length > 1; length -= length / 2)
            if (table[row + length / 2 - 1] <= target) row += length / 2;
        rows[e] = row;
    }
}

// Draws one row from each of `count` equal stretches of m. Memory traffic: 8 bytes written for each.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2) rka_subset(u64 key, i64 count, i64 m, i64* rows) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    const double length = double(m) / count;
    for (i64 e = i64(blockIdx.x) * blockDim.x + threadIdx.x; e < count; e += threads) {
        const i64 low = e * length, high = e + 1 < count ? i64((e + 1) * length) : m;
        rows[e] = low + i64(mix(key, e + 1) >> 1) % (high - low);
    }
}

// out (systems, BANDS * slots, n) += S sqrt(weights) A, for rows that start at first_row of the whole matrix.
//
// A group of lanes owns one row of the sketch and gathers its rows of A, one from each run of `slots` rows.
// Dense sums thus have a fixed order.
// Memory traffic: A is read BANDS times. All groups walk the runs in step, so L2 has the chance to serve the repeats.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_sketch(const Scalar* values, const void* indices, const void* starts, const Layout layout, i64 systems,
               i64 slots, i64 first_row, u64 key, const double* weights, i64 weights_stride, Work* out) {
    constexpr int COLUMNS = 4;  // that a lane keeps in registers, to share the cost of hashing
    const int lanes = layout.lanes, lane = threadIdx.x % lanes;
    const i64 groups = i64(gridDim.x) * (blockDim.x / lanes), last_run = (first_row + layout.m - 1) / slots;
    for (i64 g = i64(blockIdx.x) * (blockDim.x / lanes) + threadIdx.x / lanes; g < systems * BANDS * slots; g += groups) {
        const i64 s = g / (BANDS * slots), band = g / slots % BANDS, slot = g % slots;
        const Matrix A(values, indices, starts, layout, s);
        Work* const target = out + g * layout.n;
        for (i64 base = lane; base < (SPARSE ? lanes : layout.n); base += COLUMNS * lanes) {
            Work sums[COLUMNS] = {};
            for (i64 run = first_row / slots; run <= last_run; ++run) {
                const i64 place = slot + i64((mix(key, 2 * (run * BANDS + band) + 1) >> 32) * slots >> 32);
                const i64 row = run * slots + (place >= slots ? place - slots : place), i = row - first_row;
                if (i < 0 || i >= layout.m) continue;
                double sign = mix(key, 2 * row) >> band & 1 ? -1.0 : 1.0;
                if (weights) sign *= sqrt(weights[s * weights_stride + i]);
                const i64 start = A.start(i), length = A.length(i);
                if constexpr (SPARSE) {
                    for (i64 p = lane; p < length; p += lanes)
                        add_atomically(target + A.column(start, p), sign * widen(A.values[start + p]));
                } else {
#pragma unroll
                    for (int u = 0; u < COLUMNS; ++u)
                        if (base + u * lanes < length) sums[u] += sign * widen(A.values[start + base + u * lanes]);
                }
            }
#pragma unroll
            for (int u = 0; u < COLUMNS; ++u)
                if (!SPARSE && base + u * lanes < layout.n) target[base + u * lanes] += sums[u];
        }
    }
}
