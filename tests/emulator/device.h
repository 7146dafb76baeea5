// What CUDA C++ adds to C++, as far as the kernels use it. Included before their source.
#pragma once
#include <math.h>
#include <stddef.h>

#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ __thread  // a block is an OS thread, and its lanes are fibers

struct Extent {
    unsigned x;
};
extern __thread Extent threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {
void barrier(bool whole_grid, int line);
double shuffle_xor(unsigned mask, double value, int distance, int width, int line);

// A parameter's type, for checking launches. The kinds are NumPy's, and a size of 0 is void.
struct Parameter {
    int pointer, kind, size;
};

template <class T>
constexpr Parameter describe(bool pointer = false) {
    if constexpr (std::is_pointer_v<T>)
        return describe<std::remove_cv_t<std::remove_pointer_t<T>>>(true);
    else if constexpr (std::is_void_v<T>)
        return {pointer, 'V', 0};
    else
        return {pointer, std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : std::is_unsigned_v<T> ? 'u' : 'V',
                sizeof(T)};
}

// The list ends with a kind of 0.
template <class... Parameters>
const Parameter* signature(void (*)(Parameters...)) {
    static constexpr Parameter list[] = {describe<Parameters>()..., {}};
    return list;
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}
template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Parameters...>());
}
}  // namespace emulator

#define EXPORT_KERNEL(name)                                                            \
    extern "C" void call_##name(void** arguments) { emulator::call(name, arguments); } \
    extern "C" const void* signature_##name() { return emulator::signature(name); }

inline void __syncthreads(int line = __builtin_LINE()) { emulator::barrier(false, line); }

inline double __shfl_xor_sync(unsigned mask, double value, int distance, int width = 32, int line = __builtin_LINE()) {
    return emulator::shuffle_xor(mask, value, distance, width, line);
}

// Relaxed, like the device's: it orders nothing else.
inline double atomicAdd(double* total, double term) {
    double old, sum;
    __atomic_load(total, &old, __ATOMIC_RELAXED);
    do sum = old + term;
    while (!__atomic_compare_exchange(total, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return old;
}
