// What a CUDA compiler and driver provide, on the host: a thread for each thread of a block, and a barrier.
//
// A program is this header, a .cu file, and a main that calls shim::launch. It reads one launch from standard input,
// and writes the arrays back to standard output. Each array is an allocation of its exact size, for AddressSanitizer.

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <type_traits>
#include <utility>

// <math.h> would take as long to compile as the kernel.
extern "C" {
using Unary = double(double) noexcept;
Unary sqrt, ceil, fabs, exp, log, sin, cos, tan, sinh, cosh, tanh, asin, acos, atan, asinh, erf, erfc;
double pow(double, double) noexcept, hypot(double, double) noexcept, fma(double, double, double) noexcept;
float sqrtf(float) noexcept, ceilf(float) noexcept, fabsf(float) noexcept, fmaf(float, float, float) noexcept;
}

#define __host__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static  // blocks run one after another

struct Index { unsigned x; };
thread_local Index threadIdx, blockIdx;
Index gridDim;

// With one barrier, a thread that ran ahead to the next would seem to ThreadSanitizer to precede those still waking.
pthread_barrier_t barriers[2], between_blocks;
thread_local unsigned n_waits;
void __syncthreads() { pthread_barrier_wait(&barriers[n_waits++ % 2]); }

void atomicExch(unsigned long long* place, unsigned long long value) { __atomic_store_n(place, value, __ATOMIC_RELAXED); }
int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }

namespace shim {

struct Argument {
    long long is_array, kind, item_bytes, n_bytes;  // kind is NumPy's letter
    char *bytes, *before;
    unsigned* writer;  // for each byte, one more than the block that changed it
} arguments[32];
long long n_blocks, n_threads, n_arguments;
void (*run_thread)();

void insist(bool holds, const char* fault, long long place = 0) {
    if (holds) return;
    fprintf(stderr, "shim: %s (%lld)\n", fault, place);
    _Exit(1);
}

void read(void* to, size_t n_bytes) { insist(fread(to, 1, n_bytes, stdin) == n_bytes, "the input is cut short"); }

template <class T> constexpr char kind_of() {
    if constexpr (std::is_class_v<T>) return sizeof(T) == sizeof(T::real) ? 'f' : 'c';
    else return std::is_floating_point_v<T> ? 'f' : std::is_same_v<T, long long> ? 'i' : 'u';
}

// A driver would copy the bytes unchecked, and the kernel would misread them.
template <class P> P unpacked(size_t k) {
    using T = std::remove_pointer_t<P>;
    Argument& a = arguments[k];
    insist(a.is_array == std::is_pointer_v<P> && a.kind == kind_of<T>() && a.item_bytes == sizeof(T), "wrong type", k);
    if constexpr (std::is_pointer_v<P>) return reinterpret_cast<P>(a.bytes);
    else return *reinterpret_cast<P*>(a.bytes);
}

template <class... P, size_t... K> void call(void (*kernel)(P...), std::index_sequence<K...>) { kernel(unpacked<P>(K)...); }
template <class... P> void call(void (*kernel)(P...)) {
    insist(n_arguments == sizeof...(P), "wrong number of arguments", n_arguments);
    call(kernel, std::index_sequence_for<P...>());
}

// On a device blocks run at once, so no two may write to one place.
__attribute__((no_sanitize("thread", "address"))) void note_writes(unsigned block) {
    for (long long k = 0; k < n_arguments; k++) {
        Argument& a = arguments[k];
        for (long long i = 0; i < a.n_bytes; i++) {
            if (a.bytes[i] == a.before[i]) continue;
            insist(!a.writer[i], "two blocks wrote to one place", k);
            a.writer[i] = block + 1;
            a.before[i] = a.bytes[i];
        }
    }
}

void* serve(void* index) {
    threadIdx.x = unsigned(reinterpret_cast<size_t>(index));
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
        run_thread();
        pthread_barrier_wait(&between_blocks);
        if (threadIdx.x == 0) note_writes(blockIdx.x);
        pthread_barrier_wait(&between_blocks);
    }
    return nullptr;
}

void read_launch() {
    read(&n_blocks, 8), read(&n_threads, 8), read(&n_arguments, 8);
    for (long long k = 0; k < n_arguments; k++) {
        Argument& a = arguments[k];
        read(&a, 32);
        a.bytes = a.n_bytes ? static_cast<char*>(malloc(a.n_bytes)) : nullptr;  // as CuPy has it
        a.before = static_cast<char*>(malloc(a.n_bytes));
        a.writer = static_cast<unsigned*>(calloc(a.n_bytes, sizeof(unsigned)));
        if (a.n_bytes) read(a.bytes, a.n_bytes), memcpy(a.before, a.bytes, a.n_bytes);
    }
}

template <auto KERNEL> int launch(int block) {
    read_launch();
    insist(n_threads == block && n_blocks > 0, "wrong grid or block", n_threads);
    gridDim.x = unsigned(n_blocks);
    run_thread = [] { call(KERNEL); };
    for (auto barrier : {&barriers[0], &barriers[1], &between_blocks}) pthread_barrier_init(barrier, nullptr, block);
    pthread_t threads[1024];
    pthread_attr_t small;
    pthread_attr_init(&small), pthread_attr_setstacksize(&small, 1 << 20);
    for (size_t k = 0; k < size_t(block); k++)
        insist(!pthread_create(&threads[k], &small, serve, reinterpret_cast<void*>(k)), "no more threads", k);
    for (int k = 0; k < block; k++) pthread_join(threads[k], nullptr);
    for (long long k = 0; k < n_arguments; k++)
        if (arguments[k].n_bytes) fwrite(arguments[k].bytes, 1, arguments[k].n_bytes, stdout);
    return 0;
}

}  // namespace shim
