// The active-set method for least squares within a box. backends/active_set.py explains it, with the same names.
//
// A block works on one programme after another, and a thread owns columns of its tableau, so rows are read coalesced.
// All threads take the same branches. The block's state is in global memory, so a launch can stop after any step.
// Many right-hand sides thus fill the card, while a single large system has one SM.
//
// Memory traffic per step: the tableau twice, through the cache where it fits. Below, p is the number of free columns.
#include "types.cuh"

// As in backends/active_set.py.
constexpr double EPS = 0x1p-52, DOUBT = 16 * EPS, FITTED = 4 * EPS, SPOILT = 1e3 * EPS, SUSPECT = 1e-10, TINY = 1e-150;
constexpr int STEPS_A_VARIABLE = 40;
#define UNBOUNDED __longlong_as_double(0x7ff0000000000000)

struct Tableau {
    int r, n;
    double cut;
    double *T, *variance;  // r x (n + 1), with the residual last. The second is null unless rows are heavy.
    double *u, *cosines, *z, *slopes;  // scratch, of lengths r, r, the larger of r and n, and n
    int *free, *chosen;                // the free columns in the order of their pivots; whether each column is free
    double* x;
    const double *lower, *upper, *scale;

    __device__ i64 at(int i, int j) const { return i64(i) * (n + 1) + j; }
};

// The part of a column that is orthogonal to the free ones; see `_Remainder` in the reference.
struct Remainder {
    double length, slope, error, doubt, forgone;
    bool zeroed;
};

struct Largest {
    double value;
    int index;
};

// Returns the sum of v over the block, to every thread. It is a barrier too.
__device__ inline double block_sum(double v) {
    double* const sums = reinterpret_cast<double*>(shared_memory);
    v = lane_sum(v, WARP);
    if (threadIdx.x % WARP == 0) sums[threadIdx.x / WARP] = v;
    __syncthreads();  // each warp's sum is there
    v = 0;
    for (int warp = 0; warp < blockDim.x / WARP; ++warp) v += sums[warp];
    __syncthreads();  // all have read them
    return v;
}

__device__ inline Largest larger(Largest a, Largest b) {
    return b.value > a.value || (b.value == a.value && b.index < a.index) ? b : a;
}

// Returns the block's largest value to every thread, and of equal ones the first. It is a barrier too.
__device__ inline Largest block_largest(Largest mine) {
    Largest* const best = reinterpret_cast<Largest*>(shared_memory);
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        mine = larger(mine, {__shfl_xor_sync(WHOLE_WARP, mine.value, distance), __shfl_xor_sync(WHOLE_WARP, mine.index, distance)});
    if (threadIdx.x % WARP == 0) best[threadIdx.x / WARP] = mine;
    __syncthreads();  // each warp's is there
    for (int warp = 0; warp < blockDim.x / WARP; ++warp) mine = larger(mine, best[warp]);
    __syncthreads();  // all have read them
    return mine;
}

// Fits a column by the free ones, by back substitution into z, and returns |z|^2. Thread i owns row i; u is scratch.
__device__ inline double solve_free(const Tableau& S, int p, int column) {
    double squares = 0;
    for (int i = threadIdx.x; i < p; i += blockDim.x) S.u[i] = S.T[S.at(i, column)];
    for (int f = p - 1; f >= 0; --f) {
        __syncthreads();  // row f has all its terms
        const double entry = S.u[f] / S.T[S.at(f, S.free[f])];
        squares += entry * entry;
        if (threadIdx.x == 0) S.z[f] = entry;
        for (int i = threadIdx.x; i < f; i += blockDim.x) S.u[i] -= S.T[S.at(i, S.free[f])] * entry;
    }
    __syncthreads();  // z is complete
    return squares;
}

// Returns the figures of the part of column j that is orthogonal to the free ones, and leaves its entries in u.
// A thread owns rows here.
__device__ inline Remainder remainder_of(const Tableau& S, int p, int j) {
    double error = sqrt(1 + (S.cut > 0 ? solve_free(S, p, j) : 0));
    double squares = 0, slope = 0, errors = 0, doubt = 0, noise_squares = 0, noise_slope = 0, zeroed = 0;
    for (int i = p + threadIdx.x; i < S.r; i += blockDim.x) {
        const double residual = S.T[S.at(i, S.n)];
        double entry = fabs(S.T[S.at(i, j)]) > TINY ? S.T[S.at(i, j)] : 0;
        if (!S.variance) {
            doubt += fabs(entry * residual);
        } else if (entry != 0 || residual != 0) {
            double variance = S.variance[S.at(i, j)];
            for (int f = 0; f < p; ++f) variance += S.variance[S.at(i, S.free[f])] * squared(S.z[f]);
            if (fabs(entry) > S.cut * sqrt(variance)) errors += variance, doubt += sqrt(variance) * fabs(residual);
            else noise_squares += entry * entry, noise_slope += entry * residual, entry = 0, zeroed += variance != 0 && residual != 0;
        }
        S.u[i] = entry, squares += entry * entry, slope += entry * residual;
    }
    squares = block_sum(squares), slope = block_sum(slope), doubt = block_sum(doubt);
    if (S.variance) {
        error = sqrt(block_sum(errors)), zeroed = block_sum(zeroed);
        noise_squares = block_sum(noise_squares), noise_slope = block_sum(noise_slope);
    } else if (!(sqrt(squares) > S.cut * error)) {
        noise_squares = squares, noise_slope = slope, squares = 0;
    }
    return {sqrt(squares), slope, error, doubt, noise_squares > 0 ? noise_slope / sqrt(noise_squares) : 0, zeroed > 0};
}

// Gathers column j, whose entries in rows `first` to `stop` are in u, into the first of them, and makes it that row's
// pivot. Until a row has an entry, each rotation is a swap, so the rows keep their order. u gets the sines.
__device__ inline void rotate(const Tableau& S, int first, int stop, int j) {
    if (threadIdx.x == 0) {  // the running sums of squares, which the others turn into rotations
        double squares = 0;
        for (int i = first; i < stop; ++i) S.z[i] = squares += squared(S.u[i]);
        S.free[first] = j;
    }
    __syncthreads();  // the sums are there
    for (int i = first + 1 + threadIdx.x; i < stop; i += blockDim.x) {
        const double length = sqrt(S.z[i]), before = i == first + 1 ? S.u[first] : sqrt(S.z[i - 1]);
        S.cosines[i] = length > 0 ? before / length : 0, S.u[i] = length > 0 ? S.u[i] / length : 1;
    }
    __syncthreads();  // the rotations are there
    for (int c = threadIdx.x; c <= S.n; c += blockDim.x) {
        double pivot = S.T[S.at(first, c)];
        for (int i = first + 1; i < stop; ++i) {
            const double entry = S.T[S.at(i, c)];
            S.T[S.at(i, c)] = c == j ? 0 : S.cosines[i] * entry - S.u[i] * pivot;
            pivot = S.cosines[i] * pivot + S.u[i] * entry;
        }
        if (c == j) pivot = stop > first + 1 ? sqrt(S.z[stop - 1]) : S.u[first];
        S.T[S.at(first, c)] = pivot;
        if (!S.variance) continue;
        double gathered = S.variance[S.at(first, c)];
        for (int i = first + 1; i < stop; ++i) {
            const double own = S.variance[S.at(i, c)];
            S.variance[S.at(i, c)] = squared(S.cosines[i]) * own + squared(S.u[i]) * gathered;
            gathered = squared(S.cosines[i]) * gathered + squared(S.u[i]) * own;
        }
        S.variance[S.at(first, c)] = fmax(gathered, pivot * pivot);
    }
    __syncthreads();  // the tableau is complete
}

// Makes the free columns after that place triangular again. Returns false if the tableau has to be built anew.
__device__ inline bool drop_column(const Tableau& S, int p, int place) {
    for (int i = place; i < p - 1; ++i) {
        const int j = S.free[i + 1];
        const double upper = S.T[S.at(i, j)];
        if (S.variance && upper * upper < squared(fmax(S.cut, SUSPECT)) * S.variance[S.at(i, j)]) return false;
        if (threadIdx.x == 0) S.u[i] = fabs(upper) > TINY ? upper : 0, S.u[i + 1] = S.T[S.at(i + 1, j)];
        rotate(S, i, i + 2, j);
    }
    return true;
}

// Moves x towards the minimum over the free variables. Returns the place of the one that met its bound, or -1.
__device__ inline int move_free(const Tableau& S, int p) {
    solve_free(S, p, S.n);
    Largest nearest{-1, -1};
    for (int i = threadIdx.x; i < p; i += blockDim.x) {
        const int j = S.free[i];
        const double step = S.z[i] * S.scale[j];
        if (step != 0) nearest = larger(nearest, {(S.x[j] - (step < 0 ? S.lower : S.upper)[j]) / step, i});
    }
    nearest = block_largest(nearest);
    for (int i = threadIdx.x; i < p; i += blockDim.x) {
        const int j = S.free[i];
        const double step = S.z[i] * S.scale[j], moved = fmin(fmax(S.x[j] - nearest.value * step, S.lower[j]), S.upper[j]);
        S.x[j] = i == nearest.index ? (step < 0 ? S.lower : S.upper)[j] : moved;
        S.chosen[j] = i != nearest.index, S.T[S.at(i, S.n)] *= 1 + nearest.value;
    }
    __syncthreads();  // x and the residual are complete
    return nearest.index;
}

// Returns the slope of variable j along the better of the directions that the box allows.
__device__ inline double inward_slope(const Tableau& S, double slope, int j) {
    return fmax(S.x[j] < S.upper[j] ? slope : -UNBOUNDED, S.x[j] > S.lower[j] ? -slope : -UNBOUNDED);
}

// Fills in `slopes`, and returns the residual's norm.
__device__ inline double find_slopes(const Tableau& S, int p) {
    double squares = 0;
    for (int i = p + threadIdx.x; i < S.r; i += blockDim.x) {
        double& residual = S.T[S.at(i, S.n)];
        if (S.variance && !(residual * residual > FITTED * FITTED * S.variance[S.at(i, S.n)])) residual = 0;
        squares += residual * residual;
    }
    squares = block_sum(squares);
    for (int c = threadIdx.x; c < S.n; c += blockDim.x) {
        double sum = 0;
        for (int i = p; i < S.r; ++i) sum += S.T[S.at(i, S.n)] * S.T[S.at(i, c)];
        S.slopes[c] = S.chosen[c] ? -UNBOUNDED : inward_slope(S, sum, c);
    }
    __syncthreads();  // all have read the residual
    return sqrt(squares);
}

// Returns the steepest column that has not been examined, and marks it as examined; or -1 if there is none.
__device__ inline int take_steepest(const Tableau& S) {
    Largest best{S.variance ? -UNBOUNDED : 0, -1};
    for (int c = threadIdx.x; c < S.n; c += blockDim.x) best = larger(best, {S.slopes[c], c});
    const int j = block_largest(best).index;
    if (j >= 0 && j % blockDim.x == threadIdx.x) S.slopes[j] = -UNBOUNDED;
    return j;
}

// Makes the tableau at x, before any column is freed. Returns whether the fit is spoilt.
__device__ inline bool load_tableau(const Tableau& S, const double* M, const double* terms, const double* start,
                                    const double* residual, bool moved) {
    double before = 0, after = 0, variance = 0;
    __syncthreads();  // all have left the last tableau
    for (int c = threadIdx.x; c < S.n; c += blockDim.x)
        for (int i = 0; i < S.r; ++i) {
            S.T[S.at(i, c)] = M[i64(i) * S.n + c] * S.scale[c];
            if (terms) S.variance[S.at(i, c)] = squared(terms[i64(i) * S.n + c] * S.scale[c]);
        }
    for (int i = threadIdx.x; i < S.r; i += blockDim.x) {
        double entry = residual[i];
        for (int c = 0; moved && c < S.n; ++c) entry -= M[i64(i) * S.n + c] * (S.x[c] - start[c]);
        S.T[S.at(i, S.n)] = entry;
        if (!terms) continue;
        before += squared(residual[i]), after += entry * entry, entry = fabs(entry);
        for (int c = 0; c < S.n; ++c) entry += terms[i64(i) * S.n + c] * fmax(fabs(S.x[c]), fabs(start[c]));
        S.variance[S.at(i, S.n)] = entry * entry, variance += entry * entry;
    }
    __syncthreads();  // it is loaded
    return terms && sqrt(block_sum(after)) - sqrt(block_sum(before)) > SPOILT * sqrt(block_sum(variance));
}

// Block s takes programmes s, s + blocks, and so on, for at most `steps` steps. Its `integers` are its state and n more.
// The state is: the programmes it has done, the free columns, the next column to look at while the tableau is built,
// whether x is at the minimum over the free variables, whether a column has been dropped since, and the steps so far.
// Its `reals` are its tableau, its variances if there are `terms`, and 3 r + 2 n more.
// `figures` are those of `Minimisers`, but the amplification is squared.
extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1)
    rka_active_set(const double* Ms, const double* scales, const double* terms, double cut, const double* starts,
                   const double* lowers, const double* uppers, int* chosen, const double* residuals,
                   const double* floors, int r, int n, i64 count, i64 per_system, i64 steps, double* xs,
                   double* figures, double* reals, int* integers) {
    const i64 entries = i64(r) * (n + 1), both = terms ? 2 * entries : entries;
    double *const room = reals + blockIdx.x * (both + 3 * r + 2 * n), *const rest = room + both;
    int* const state = integers + i64(blockIdx.x) * (6 + n);
    int done = state[0], p = state[1], next = state[2], settled = state[3], dropped = state[4], taken = state[5];
    __syncthreads();  // all have read the state
    for (i64 g; steps > 0 && (g = blockIdx.x + i64(done) * gridDim.x) < count;) {
        const i64 system = g / per_system;
        const Tableau S{r, n, cut, room, terms ? room + entries : nullptr, rest, rest + r, rest + 2 * r, rest + 3 * r + n,
                        state + 6, chosen + g * n, xs + g * n, lowers + g * n, uppers + g * n, scales + system * n};
        bool over = !(floors[g] < UNBOUNDED);
        while (!over && steps > 0) {
            if (next == 0) {
                over = load_tableau(S, Ms + system * r * n, of_system(terms, i64(r) * n, system),
                                    starts + g * n, residuals + g * r, taken > 0);
                if (over) break;
                p = settled = dropped = 0;
                if (threadIdx.x == 0) figures[3 * g + 1] = 0;
            }
            if (next == n && !settled) {
                const int place = move_free(S, p);
                if (place >= 0 && !drop_column(S, p--, place)) next = 0;
                settled = place < 0, dropped |= !settled, --steps, over = ++taken >= STEPS_A_VARIABLE * (n + 1);
                continue;
            }
            // While the tableau is built, the column is given. Afterwards the steepest one that improves the fit is freed.
            const bool given = next < n;
            int j = given ? next++ : find_slopes(S, p) > floors[g] ? take_steepest(S) : -1;
            if (given && !S.chosen[j]) continue;
            double forgone = 0;
            for (; j >= 0; j = take_steepest(S)) {
                const Remainder left = remainder_of(S, p, j);
                const double inward = inward_slope(S, left.slope, j);
                const bool anew = left.length > 0 && left.zeroed && dropped;
                const bool freed = !anew && left.length > 0 && (given || inward > (terms ? -DOUBT : EPS) * left.doubt);
                for (int i = p + threadIdx.x; freed && terms && i < r; i += blockDim.x)
                    S.variance[S.at(i, j)] += squared(2 * (S.T[S.at(i, j)] - S.u[i]) / cut);
                if (freed) rotate(S, p, r, j);
                if (threadIdx.x == 0) {
                    S.chosen[j] = freed;
                    if (freed && !given) S.T[S.at(p, n)] = inward > 0 ? left.slope / S.T[S.at(p, j)] : 0;
                    if (freed) figures[3 * g + 1] += squared(left.error / left.length);
                }
                __syncthreads();  // the column is settled
                p += freed, settled &= !freed, steps -= given, next *= !anew;
                if (anew || freed || given) break;
                forgone = fmax(forgone, inward_slope(S, left.forgone, j));
            }
            over = j < 0;
            if (over && threadIdx.x == 0) figures[3 * g] = 1, figures[3 * g + 2] = forgone;
        }
        if (over) ++done, next = taken = 0;
    }
    if (threadIdx.x == 0) state[0] = done, state[1] = p, state[2] = next, state[3] = settled, state[4] = dropped, state[5] = taken;
}
