// Cholesky factors of many small matrices; backends/packed.py defines them.
//
// A group of lanes owns a matrix, and each lane owns some of its rows. The group reads the matrix once and works on it
// in shared memory: it is *staged*. One that is too large for that is worked on where it lies, through the cache.
// With 48 KB of shared memory for a block, that happens above n = 109.
#include "types.cuh"

// Returns the place at which row i starts in a packed lower triangle.
__device__ inline i64 packed_row(i64 i) { return i * (i + 1) / 2; }

// The lanes that own one matrix. Their number is a power of two.
struct Group {
    int n, lanes, lane;
    int rows;  // n; or 0 for a group beyond the last matrix, which only meets the block's barriers
    i64 t, matrix;
    double* room;  // the shared memory for a staged matrix, and behind it for a vector

    __device__ Group(int n, i64 t, int lanes) : n(n), lanes(lanes), lane(threadIdx.x % lanes), t(t) {
        const int slot = threadIdx.x / lanes;
        matrix = i64(blockIdx.x) * (blockDim.x / lanes) + slot;
        rows = matrix < t ? n : 0;
        room = reinterpret_cast<double*>(shared_memory) + slot * (packed_row(n) + n);
    }

    // Returns this lane's first row from row j on.
    __device__ int first_from(int j) const { return j + ((lane - j) & (lanes - 1)); }

    __device__ void copy(const double* from, i64 step, double* to, i64 count) const {
        for (i64 e = lane; e < count; e += lanes) to[e] = from[e * step];
    }
};

// Factors the group's matrix, column by column. The diagonal gets the reciprocals of L's.
template <bool Staged>
__device__ inline void cholesky(const Group& group, const double* matrices, double floor, double* factors) {
    const int n = group.n, lanes = group.lanes;
    double* const factor = factors + group.matrix * packed_row(n);
    double* const L = Staged ? group.room : factor;
    group.copy(matrices + group.matrix, group.t, L, packed_row(group.rows));
    __syncthreads();  // the matrix is loaded
    for (int j = 0; j < n; ++j) {
        const double* const top = L + packed_row(j);
        for (int i = group.first_from(j); i < group.rows; i += lanes) {
            double* const row = L + packed_row(i);
            double entry = row[j];
            for (int p = 0; p < j; ++p) entry -= top[p] * row[p];
            if (i == j) {
                const double least = floor * row[j], pivot = entry < least ? least : entry;  // so that NaN stays NaN
                entry = pivot != 0 ? 1 / sqrt(pivot) : 0;
            }
            row[j] = entry;
        }
        __syncthreads();  // the pivot is there
        for (int i = group.first_from(j + 1); i < group.rows; i += lanes) L[packed_row(i) + j] *= top[j];
        __syncthreads();  // column j is complete
    }
    if (Staged) group.copy(L, 1, factor, packed_row(group.rows));
}

// Solves L L^T z = v with the group's factor for each of `count` vectors. `squares` gets |L^-1 v|^2.
template <bool Staged>
__device__ inline void substitute(const Group& group, const double* factors, int count, const double* vectors,
                                  double* solutions, double* squares) {
    const int n = group.n, lanes = group.lanes;
    const i64 t = group.t;
    const double* const factor = factors + group.matrix * packed_row(n);
    const double* const L = Staged ? group.room : factor;
    if (Staged) group.copy(factor, 1, group.room, packed_row(group.rows));
    for (int c = 0; c < count; ++c) {
        double* const solution = solutions + (c * t + group.matrix) * n;
        double* const z = Staged ? group.room + packed_row(n) : solution;
        group.copy(vectors + c * t * n + group.matrix, t, z, group.rows);

        // An entry of z is multiplied by its pivot's reciprocal only as it is read, so a step takes one barrier.
        double total = 0;
        for (int j = 0; j < n; ++j) {
            __syncthreads();  // entry j is final
            const double entry = j < group.rows ? z[j] * L[packed_row(j) + j] : 0;
            total += entry * entry;
            for (int i = group.first_from(j + 1); i < group.rows; i += lanes) z[i] -= L[packed_row(i) + j] * entry;
        }
        __syncthreads();  // all have read the last entry
        for (int i = group.lane; i < group.rows; i += lanes) z[i] *= L[packed_row(i) + i];
        for (int j = n - 1; j > 0; --j) {
            __syncthreads();  // entry j is final
            const double entry = j < group.rows ? z[j] * L[packed_row(j) + j] : 0;
            for (int i = group.lane; i < j && i < group.rows; i += lanes) z[i] -= L[packed_row(j) + i] * entry;
        }
        __syncthreads();  // all have read z
        for (int i = group.lane; i < group.rows; i += lanes) solution[i] = z[i] * L[packed_row(i) + i];
        if (group.lane == 0 && group.rows) squares[c * t + group.matrix] = total;
    }
}

// matrices is (n (n + 1) / 2, t), and factors has the shape of its transpose.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_factor_packed(int n, i64 t, int lanes, int staged, const double* matrices, double floor, double* factors) {
    if (staged) cholesky<true>({n, t, lanes}, matrices, floor, factors);
    else cholesky<false>({n, t, lanes}, matrices, floor, factors);
}

// vectors is (count, n, t), solutions is (count, t, n), and squares is (count, t).
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
    rka_substitute(int n, i64 t, int lanes, int staged, const double* factors, int count, const double* vectors,
                   double* solutions, double* squares) {
    if (staged) substitute<true>({n, t, lanes}, factors, count, vectors, solutions, squares);
    else substitute<false>({n, t, lanes}, factors, count, vectors, solutions, squares);
}
