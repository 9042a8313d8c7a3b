// The stochastic Magnus expansion of order 4, as emitted by magnusgen. Emitting again replaces this file.
//
// It solves dX = B X dt + A X dW in Ito's sense for any matrices.
//
//     magnus4.solve(sde, ts, n_paths=1000, backend="cuda")  # in Python: compiles this file through CuPy
//     nvcc -cubin magnus4.cu  # it needs no header; -DDIM=3 -DCOLUMNS=3 and so on set the sizes
//
// This is the tuned kernel that magnusgen loads. To take steps in a kernel of your own, include magnus4.h.
//
// THE TERMS, after Kamm, Pagliarani and Pascucci. X(t) = exp(Y1 + Y2 + ...) X(0), where Yn has n of the factors A and
// B. W is the Brownian motion, [P, Q] = PQ - QP, and int_0^t(f ds) is the integral of f from 0 to t.
//
//     Y1 = W(t)*A + t*B
//     Y2 = [A, B]*(1/2*t*W(t) - int_0^t(W(s) ds)) - 1/2*t*A^2
//     Y3 = [A, [A, B]]*(1/12*t*W(t)^2 - 1/2*W(t)*int_0^t(W(s) ds) + 1/2*int_0^t(W(s)^2 ds))
//         + [[A, B], B]*(1/12*t^2*W(t) - int_0^t(s*W(s) ds) + 1/2*t*int_0^t(W(s) ds))
//     Y4 = [A, [A, [A, B]]]*(-1/12*W(t)^2*int_0^t(W(s) ds) + 1/4*W(t)*int_0^t(W(s)^2 ds)
//           - 1/6*int_0^t(W(s)^3 ds))
//         + [A, [[A, B], B]]*(1/24*t^2*W(t)^2 - 1/2*W(t)*int_0^t(s*W(s) ds) + 1/2*int_0^t(s*W(s)^2 ds)
//           + 1/6*t*W(t)*int_0^t(W(s) ds) - 1/4*t*int_0^t(W(s)^2 ds))
//         + [[[A, B], B], B]*(-1/2*int_0^t(s^2*W(s) ds) + 1/2*t*int_0^t(s*W(s) ds)
//           - 1/12*t^2*int_0^t(W(s) ds))
//         + [A, [A^2, B]]*(1/24*t^2*W(t) - 1/2*int_0^t(s*W(s) ds) + 1/4*t*int_0^t(W(s) ds))
//
// THE STEP, of length h, sets X to exp(Y) X. It takes 10 standard Gaussians xi[m]: the factors of dW in the
// orthonormal Legendre polynomials on the step, so that W grows by h^0.5 xi[0]. The Stratonovich drift C = B - A^2/2
// takes in the squares, so Y holds the terms to Y4 and a part of the later ones:
//
//     Y = w[0] h C + w[1] h^0.5 A + w[2] h^1.5 [C, A] + w[3] h^2.5 [C, [C, A]] + w[4] h^2 [[C, A], A]
//         + w[5] h^3.5 [C, [C, [C, A]]] + w[6] h^3 [C, [[C, A], A]] + w[7] h^2.5 [[[C, A], A], A]
//
// Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.
//
// THE KERNEL, `steps`, is the last function. Launch blocks of BLOCK_THREADS threads: any number of them covers all
// paths. NUMBER is the type that COMPLEX and SINGLE choose, Int has 64 bits, and arrays are in C order.
//
//     out             (paths, slots, kept entries): the saved states, each the first entries of a DIM x COLUMNS matrix.
//                     With NORMALISED, the logarithm of its norm follows each, as a sum of LOG_ENTRIES numbers.
//     x0              (DIM, COLUMNS): the start, which goes to slot 0, if call[SOURCE] is -1.
//     matrices        (rows, terms, DIM, DIM): a row for each length of step, as `brackets` in magnus4.h forms it.
//     schedule        (steps, 2): each step's row of `matrices`, and the slot that it saves in, or -1.
//     given           (paths, noises, steps, Gaussians): the standard Gaussians, if call[IS_GIVEN] is 1.
//     table, factors  The program for the weights, which is read only if they are not written out below.
//     matrix_table, matrix_factors
//                     The program for each path's own brackets, which is read only with PATHWISE.
//     times, rule, motion
//                     The steps' ends, Gauss's rule, and each path's W, which are read only with PATHWISE.
//     call            Integers, at the places that constants below name. Set N_PATHS, N_STEPS, N_SAVED (the slots),
//                     N_KEPT, and SOURCE (the slot to start from, or -1). Set IS_GIVEN, or else KEY and KEY + 1 as the
//                     seed, with FIRST_PATH and FIRST_INTERVAL as the first counters. It has FACTORS + 3 entries, and
//                     the others may be 0 if the weights are written out. The kernel may set OVERFLOWED or UNDERFLOWED.
//     work            Scratch for each thread: 8 bytes (16 if complex) for each register of `table`, if that is read.
//     matrix_work     Scratch of `team_bytes` for each path in flight, which is used only with PATHWISE.
//     team_bytes      0 without PATHWISE.
//     off_chip        Scratch of SHARED_ARRAYS x DIM x max(DIM, COLUMNS) numbers for each block, if ON_CHIP is 0.
//
// An argument that is not read may be a null pointer.
//
// Checksums: 4.3025761742213 of the weights, and d29a2c70 of the kernel.

#define DEVICE __device__ __forceinline__
#pragma nv_diag_suppress 177, 550  // some sizes leave a name unused

namespace magnusgen {

// From the Gaussians xi to the weights w, by way of shared parts p, all in z. fma(a, b, c) is a b + c.
template <class Z_, class Table_, class Factors_, class Job_>
DEVICE void weights(Z_ z, Table_ table, Factors_ factors, Job_ job) {
    auto xi = z + 1;
    auto p = z + 11;
    auto w = z + 19;
    p[0] = xi[0] * xi[0];
    p[1] = xi[0] * xi[1];
    p[2] = xi[0] * xi[2];
    p[3] = xi[1] * xi[1];
    p[4] = xi[1] * xi[2];
    p[5] = xi[1] * xi[3];
    p[6] = xi[2] * xi[2];
    p[7] = xi[3] * xi[3];
    // C
    w[0] = 1.0;
    // A
    w[1] = xi[0];
    // [C, A]
    w[2] = xi[1] * -0.28867513459481287;
    // [C, [C, A]]
    w[3] = xi[2] * 0.037267799624996496;
    // [[C, A], A]
    w[4] = 0.006265664160401003;
    w[4] = fma(xi[0] * xi[2], -0.037267799624996496, w[4]);
    w[4] = fma(xi[1] * xi[1], 0.05, w[4]);
    w[4] = fma(xi[1] * xi[3], -0.01091089451179962, w[4]);
    w[4] = fma(xi[2] * xi[2], 0.011904761904761904, w[4]);
    w[4] = fma(xi[2] * xi[4], -0.0053239713749995, w[4]);
    w[4] = fma(xi[3] * xi[3], 0.005555555555555556, w[4]);
    w[4] = fma(xi[3] * xi[5], -0.0031655715683232763, w[4]);
    w[4] = fma(xi[4] * xi[4], 0.0032467532467532465, w[4]);
    w[4] = fma(xi[4] * xi[6], -0.0021011371069137464, w[4]);
    w[4] = fma(xi[5] * xi[5], 0.002136752136752137, w[4]);
    w[4] = fma(xi[5] * xi[7], -0.0014971133541567749, w[4]);
    w[4] = fma(xi[6] * xi[6], 0.0015151515151515152, w[4]);
    w[4] = fma(xi[6] * xi[8], -0.0011211213233271874, w[4]);
    w[4] = fma(xi[7] * xi[7], 0.0011312217194570137, w[4]);
    w[4] = fma(xi[7] * xi[9], -0.0008711012908221947, w[4]);
    w[4] = fma(xi[8] * xi[8], 0.0008771929824561404, w[4]);
    w[4] = fma(xi[9] * xi[9], 0.0007002801120448179, w[4]);
    // [C, [C, [C, A]]]
    w[5] = xi[1] * 0.004811252243246881;
    w[5] = fma(xi[3], -0.00314970394174356, w[5]);
    // [C, [[C, A], A]]
    w[6] = xi[0] * xi[1] * -0.009622504486493762;
    w[6] = fma(xi[0] * xi[3], 0.00629940788348712, w[6]);
    w[6] = fma(xi[1] * xi[2], -0.009221388919541468, w[6]);
    w[6] = fma(xi[1] * xi[4], 0.002061965247105806, w[6]);
    w[6] = fma(xi[2] * xi[3], -0.002347650707579213, w[6]);
    w[6] = fma(xi[2] * xi[5], 0.001070158511846416, w[6]);
    w[6] = fma(xi[3] * xi[4], -0.0011453468879067492, w[6]);
    w[6] = fma(xi[4] * xi[5], -0.0006902732247659423, w[6]);
    // [[[C, A], A], A]
    w[7] = xi[1] * -0.005123671220081095;
    w[7] = fma(xi[3], 0.0003230465581275446, w[7]);
    w[7] = fma(p[0] * xi[1], 0.004811252243246881, w[7]);
    w[7] = fma(p[0] * xi[3], -0.00314970394174356, w[7]);
    w[7] = fma(p[1] * xi[2], 0.009221388919541468, w[7]);
    w[7] = fma(p[2] * xi[3], 0.002347650707579213, w[7]);
    w[7] = fma(p[3] * xi[1], -0.006185895741317418, w[7]);
    w[7] = fma(p[3] * xi[3], 0.00314970394174356, w[7]);
    w[7] = fma(p[4] * xi[2], -0.003436608745176344, w[7]);
    w[7] = fma(p[5] * xi[3], -0.0017495462702715933, w[7]);
    w[7] = fma(p[6] * xi[3], -0.0004772278699611455, w[7]);
    w[7] = fma(p[7] * xi[3], 5.1393770611200286e-05, w[7]);
}

// The machinery follows. It is the same at every order.

// Each of these may be set with -D. TEAM is the number of threads that share a path.
#ifndef DIM
#define DIM 2
#endif
#ifndef COLUMNS
#define COLUMNS 2
#endif
#ifndef COMPLEX
#define COMPLEX 0
#endif
#ifndef SINGLE
#define SINGLE 0
#endif
#ifndef NORMALISED
#define NORMALISED 0
#endif
#ifndef TEAM
#define TEAM 1
#endif
#ifndef TILE_ROWS
#define TILE_ROWS 1
#endif
#ifndef TILE_COLUMNS
#define TILE_COLUMNS 2
#endif
#ifndef ON_CHIP
#define ON_CHIP 1
#endif

constexpr int FORMAT = 3;
static_assert(TILE_ROWS <= DIM && TILE_COLUMNS <= DIM, "a tile must fit in the matrix");

// Numbers. A result has the precision of its first operand that is not a plain scalar, and is complex if any is.

using Int = long long;
using BITS = unsigned long long;

template <class T> struct Real;
template <class T> struct Complex;
template <class A> constexpr bool IS_COMPLEX = false;
template <class T> constexpr bool IS_COMPLEX<Complex<T>> = true;

template <class A> DEVICE A re(A x) { return x; }
template <class T> DEVICE T re(Real<T> x) { return x.real; }
template <class T> DEVICE T re(Complex<T> x) { return x.real; }
DEVICE unsigned re(BITS x) { return unsigned(x); }  // of random bits, the low 32 count
template <class A> DEVICE float im(A) { return 0.0f; }
template <class T> DEVICE T im(Complex<T> x) { return x.imag; }

template <class T> struct Real {
    T real;
    Real() = default;
    template <class A> DEVICE Real(A x) : real(T(re(x))) { static_assert(!IS_COMPLEX<A>); }
};

template <class T> struct alignas(2 * sizeof(T)) Complex {
    T real, imag;
    Complex() = default;
    DEVICE Complex(T x, T y) : real(x), imag(y) {}
    template <class A> DEVICE Complex(A x) : real(T(re(x))), imag(T(im(x))) {}
};

template <bool FIRST, class A, class B> struct Either { using type = A; };
template <class A, class B> struct Either<false, A, B> { using type = B; };
template <class... A> struct Leading {};
template <class A, class... B> struct Leading<A, B...> : Leading<B...> {};
template <class T, class... B> struct Leading<Real<T>, B...> { using type = T; };
template <class T, class... B> struct Leading<Complex<T>, B...> { using type = T; };
template <class... A> using Precision = typename Leading<A...>::type;
template <class... A>
using Result = typename Either<(IS_COMPLEX<A> || ...), Complex<Precision<A...>>, Real<Precision<A...>>>::type;

using FLOAT = Real<float>;
using MANY_BITS = BITS;
using MANY_FLOATS = FLOAT;
using DOUBLE = Real<double>;
using REAL = Either<SINGLE, FLOAT, DOUBLE>::type;
using NUMBER = Either<COMPLEX, Complex<Precision<REAL>>, REAL>::type;

DEVICE float fused(float a, float b, float c) { return ::fmaf(a, b, c); }
DEVICE double fused(double a, double b, double c) { return ::fma(a, b, c); }

template <class A, class B, class C, class T = Precision<A, B, C>> DEVICE Result<A, B, C> fma(A a, B b, C c) {
    T x = fused(T(re(a)), T(re(b)), T(re(c))), y = T(im(c));
    if constexpr (IS_COMPLEX<B>) y = fused(T(re(a)), T(im(b)), y);
    if constexpr (IS_COMPLEX<A>) y = fused(T(im(a)), T(re(b)), y);
    if constexpr (IS_COMPLEX<A> && IS_COMPLEX<B>) x = fused(-T(im(a)), T(im(b)), x);
    if constexpr (IS_COMPLEX<Result<A, B, C>>) return {x, y};
    else return x;
}

template <class A, class B, class T = Precision<A, B>> DEVICE Result<A, B> operator*(A a, B b) {
    T x = T(re(a)) * T(re(b));
    if constexpr (IS_COMPLEX<A> && IS_COMPLEX<B>)
        return {fused(-T(im(a)), T(im(b)), x), fused(T(im(a)), T(re(b)), T(re(a)) * T(im(b)))};
    else if constexpr (IS_COMPLEX<A>) return {x, T(im(a)) * T(re(b))};
    else if constexpr (IS_COMPLEX<B>) return {x, T(re(a)) * T(im(b))};
    else return x;
}

template <class A, class B, class T = Precision<A, B>> DEVICE Result<A, B> operator+(A a, B b) {
    if constexpr (IS_COMPLEX<Result<A, B>>) return {T(re(a)) + T(re(b)), T(im(a)) + T(im(b))};
    else return T(re(a)) + T(re(b));
}

template <class A, class B, class T = Precision<A, B>> DEVICE Result<A, B> operator-(A a, B b) {
    if constexpr (IS_COMPLEX<Result<A, B>>) return {T(re(a)) - T(re(b)), T(im(a)) - T(im(b))};
    else return T(re(a)) - T(re(b));
}

template <class A, class B, class T = Precision<A, B>> DEVICE Result<A, B> operator/(A a, B b) {
    static_assert(!IS_COMPLEX<B>);
    if constexpr (IS_COMPLEX<A>) return {T(re(a)) / T(re(b)), T(im(a)) / T(re(b))};
    else return T(re(a)) / T(re(b));
}

template <class A, class B, class T = Precision<A, B>> DEVICE bool operator<(A a, B b) { return T(re(a)) < T(re(b)); }
template <class A, class B, class T = Precision<A, B>> DEVICE bool operator>(A a, B b) { return b < a; }
template <class A, class B> DEVICE auto quotient(A a, B b) { return a / b; }
template <class A> DEVICE auto quotient(A a, int b) { return a / double(b); }
template <class A> DEVICE auto quotient(A a, Int b) { return a / double(b); }
template <class A, class B> DEVICE Result<A, B> where(bool first, A a, B b) {
    return first ? Result<A, B>(a) : Result<A, B>(b);
}
template <class A, class B> DEVICE auto larger(A a, B b) { return where(b < a, a, b); }
template <class T> DEVICE double largest(Real<T> x) { return x.real; }
template <class T> DEVICE Complex<T> pair(Real<T> x, Real<T> y) { return {x.real, y.real}; }
DEVICE BITS wide_product(BITS a, BITS b) { return BITS(unsigned(a)) * unsigned(b); }

DEVICE FLOAT sqrt(FLOAT x) { return ::sqrtf(x.real); }
DEVICE DOUBLE sqrt(DOUBLE x) { return ::sqrt(x.real); }
DEVICE FLOAT ceil(FLOAT x) { return ::ceilf(x.real); }
DEVICE DOUBLE ceil(DOUBLE x) { return ::ceil(x.real); }
DEVICE FLOAT magnitude(FLOAT x) { return ::fabsf(x.real); }
DEVICE DOUBLE magnitude(DOUBLE x) { return ::fabs(x.real); }
template <class T> DEVICE Real<T> magnitude(Complex<T> x) {
    return magnitude(Real<T>(x.real)) + magnitude(Real<T>(x.imag));
}
template <class A> DEVICE double abs(A x) {
    return IS_COMPLEX<A> ? ::hypot(double(re(x)), double(im(x))) : ::fabs(double(re(x)));
}
template <class T> DEVICE Real<T> add_square(Real<T> x, Real<T> c) { return fma(x, x, c); }
template <class T> DEVICE Real<T> add_square(Complex<T> x, Real<T> c) {
    return fused(x.imag, x.imag, fused(x.real, x.real, c.real));
}

DEVICE FLOAT exponent(FLOAT x) { return (__float_as_int(x.real) >> 23 & 0xFF) - 127; }
DEVICE DOUBLE exponent(DOUBLE x) { return int(__double_as_longlong(x.real) >> 52 & 0x7FF) - 1023; }
DEVICE FLOAT mantissa(FLOAT x) { return __int_as_float((__float_as_int(x.real) & 0x7FFFFF) | 127 << 23); }
DEVICE DOUBLE mantissa(DOUBLE x) {
    return __longlong_as_double((__double_as_longlong(x.real) & 0xFFFFFFFFFFFFF) | Int(1023) << 52);
}
DEVICE FLOAT power_of_two(FLOAT k) { return __int_as_float(unsigned(int(k.real) + 127) << 23); }
DEVICE DOUBLE power_of_two(DOUBLE k) { return __longlong_as_double(BITS(int(k.real) + 1023) << 52); }

// A vector of the CPU kernels has one lane here.
template <class P> DEVICE auto get_lane(P address, Int) {
    if constexpr (IS_COMPLEX<decltype(address[0] * 1.0)>) return address[0];
    else return address[0].real;
}
DEVICE void stay_apart() {}
DEVICE bool anywhere(bool condition) { return condition; }
DEVICE bool everywhere(bool condition) { return condition; }
template <class P, class V> DEVICE void scatter(P rows, Int, V vectors, int size) {
    for (int e = 0; e < size; ++e) rows[e] = get_lane(vectors + e, 0);
}
template <class P> DEVICE void invoke(Int, P) {}  // the host's machine code is never offered to a device
template <class P, class A> DEVICE void set_lane(P address, Int, A value) { address[0] = value; }

// Teams. A team works on one path at a time: it is one thread, or a whole block of TEAM threads.

constexpr int BLOCK_THREADS = TEAM == 1 ? 128 : TEAM;
// These allow a thread 128 registers, or 168 if it has a path with large matrices to itself. Left to choose, the
// compiler spills to fit more blocks on a multiprocessor, and with no limit it takes all 255.
constexpr int RESIDENT_BLOCKS = TEAM == 1 && DIM > 2 ? 3 : 512 / BLOCK_THREADS;
constexpr int SHARED_ARRAYS = 10;
static_assert(TEAM == 1 || TEAM % 32 == 0, "a block is made of whole warps");

template <class A, class B> __host__ DEVICE constexpr auto min(A a, B b) { return a < b ? a : b; }
template <class A, class B> __host__ DEVICE constexpr auto max(A a, B b) { return a < b ? b : a; }

template <class A> constexpr bool IS_INT = false;
template <> constexpr bool IS_INT<int> = true;

template <class I> struct Range {
    I at, stop, step;
    DEVICE Range begin() const { return *this; }
    DEVICE Range end() const { return *this; }
    DEVICE I operator*() const { return at; }
    DEVICE void operator++() { at += step; }
    DEVICE bool operator!=(Range) const { return step > 0 ? at < stop : at > stop; }
};

// Counting in 32 bits saves registers, and is done wherever the bounds are constants.
template <class A, class B, class C = int> DEVICE auto range(A start, B stop, C step = 1) {
    using I = typename Either<IS_INT<A> && IS_INT<B> && IS_INT<C>, int, Int>::type;
    return Range<I>{I(start), I(stop), I(step)};
}
template <class A> DEVICE auto range(A stop) { return range(0, stop); }

DEVICE int member() { return TEAM == 1 ? 0 : int(threadIdx.x); }
DEVICE Int thread() { return Int(blockIdx.x) * BLOCK_THREADS + threadIdx.x; }
DEVICE Int n_threads() { return Int(gridDim.x) * BLOCK_THREADS; }
template <class A> DEVICE auto each(A stop) { return range(member(), stop, TEAM); }
DEVICE auto teams(Int start, Int stop, Int step) {
    return range(start + step * (TEAM == 1 ? thread() : Int(blockIdx.x)), stop, step * (n_threads() / TEAM));
}

DEVICE void sync() {
    if constexpr (TEAM > 1) __syncthreads();
}

// Every member adds in the same order and gets the same bits, so a branch on the sum never splits the team.
template <class T> DEVICE Real<T> total(Real<T> x) {
    if constexpr (TEAM > 1) {
        __shared__ T terms[TEAM];
        terms[member()] = x.real;
        sync();
        if constexpr (TEAM > 32) {
            if (member() < 32)
                for (int k : range(32, TEAM, 32)) terms[member()] += terms[member() + k];
            sync();
        }
        x = terms[0];
        for (int k : range(1, 32)) x = x + terms[k];
        sync();
    }
    return x;
}

DEVICE void report(Int* place, Int value) { atomicExch(reinterpret_cast<BITS*>(place), BITS(value)); }

// The threads' own arrays are interleaved, so that a warp reads neighbouring addresses.
template <class T> struct Interleaved {
    T* first;
    DEVICE T& operator[](Int k) const { return first[k * n_threads()]; }
    DEVICE Interleaved operator+(Int k) const { return {first + k * n_threads()}; }
};

template <class T> DEVICE Interleaved<T> thread_scratch(char* bytes) { return {reinterpret_cast<T*>(bytes) + thread()}; }
template <class T> DEVICE auto team_scratch(char* bytes, Int team_bytes) {
    if constexpr (TEAM == 1) return thread_scratch<T>(bytes);
    else return reinterpret_cast<T*>(bytes + blockIdx.x * team_bytes);
}

template <bool FIRST, class A, class B> DEVICE auto either(A a, B b) {
    if constexpr (FIRST) return a;
    else return b;
}

// An array of the team lies in registers, in shared memory, or in its own slot of the block's part of `off_chip`.
#if TEAM == 1
#define SHARED(T, name, size, slot) T name[max(size, 1)]
#define ENTER(off_chip)
#elif ON_CHIP
#define SHARED(T, name, size, slot) __shared__ T name[max(size, 1)]
#define ENTER(off_chip)
#else
constexpr Int SLOT = Int(DIM) * max(DIM, COLUMNS);
__shared__ NUMBER* slots_of_block;
#define SHARED(T, name, size, slot) \
    static_assert((size) * sizeof(T) <= SLOT * sizeof(NUMBER)); \
    T* name = reinterpret_cast<T*>(slots_of_block + slot * SLOT)
#define ENTER(off_chip) \
    if (member() == 0) slots_of_block = off_chip + blockIdx.x * (SHARED_ARRAYS * SLOT); \
    sync()
#endif

// The kernel's constants and parts.

constexpr auto LANES = 1;
constexpr auto WORDS = 1;
constexpr auto SIZE = DIM * DIM;
constexpr auto STATE = DIM * COLUMNS;
constexpr auto WIDEST = max(SIZE, STATE);
constexpr auto LOG_ENTRIES = NORMALISED ? (SINGLE ? 2 : 1) : 0;
constexpr auto TILE = TILE_ROWS * TILE_COLUMNS;
constexpr auto BLOCK = TEAM == 1 ? 8 : 1;
constexpr auto RUN = STATE >= 4 ? 4 : STATE >= 2 ? 2 : 1;
constexpr auto HALF = (DIM + 1) / 2;
constexpr auto ROOM = 3 * WIDEST;
constexpr auto REACH = SINGLE ? 2.0 : 3.0;
constexpr auto DEGREE = SINGLE ? 14 : 27;
constexpr auto LAST_FACTOR = SINGLE ? 1.0 / 87178291200.0 : 1.0 / 1.0888869450418352e+28;
constexpr auto ROUNDING = SINGLE ? 1.1920929e-07 : 2.220446049250313e-16;
constexpr auto TINY = SINGLE ? 1.1754944e-38 : 2.2250738585072014e-308;
constexpr auto WIDEST_POWER = SINGLE ? 126.0 : 1022.0;
constexpr auto LOG_TWO = 0.6931471805599453;
constexpr auto USUAL = 1048576.0;
constexpr auto SETTLED_EVERY = 8;
constexpr auto NEAR = 0.5;
constexpr auto LOOSE = SINGLE ? 20.0 : 200.0;
constexpr auto SQUARABLE = SINGLE ? 100.0 : 1000.0;
constexpr auto MOST_UNSCALED = SINGLE ? 4 : 8;
constexpr auto TWO_ROWS = 2 * DIM;
constexpr auto NO_LEVEL = SINGLE ? -1e+38 : -1e+308;
constexpr auto IS_NARROW = 3 * COLUMNS <= DIM;
constexpr auto IS_TWO = TEAM == 1 && DIM == 2;
constexpr auto IS_THREE = TEAM == 1 && DIM == 3;
constexpr auto IS_SMALL = TEAM == 1 && DIM >= 4 && DIM <= 8 && !IS_NARROW;
constexpr auto N_PATHS = 0;
constexpr auto FIRST_PATH = 1;
constexpr auto N_STEPS = 2;
constexpr auto FIRST_INTERVAL = 3;
constexpr auto KEY = 4;
constexpr auto IS_GIVEN = 6;
constexpr auto N_CHANNELS = 7;
constexpr auto N_MODES = 8;
constexpr auto N_SAVED = 9;
constexpr auto N_KEPT = 10;
constexpr auto SOURCE = 11;
constexpr auto N_REGISTERS = 13;
constexpr auto N_OUTPUTS = 14;
constexpr auto N_LETTERS = 15;
constexpr auto N_MATRIX_ROWS = 16;
constexpr auto OVERFLOWED = 19;
constexpr auto UNDERFLOWED = 20;
constexpr auto N_FACTORS = 22;
constexpr auto N_POINTS = 23;
constexpr auto POINT_ROWS = 24;
constexpr auto POINT_SIZE = 25;
constexpr auto IS_STEADY = 26;
constexpr auto FACTORS = 27;
constexpr auto CHANNELS = 1;
constexpr auto MODES = 10;
constexpr auto TERMS = 8;
constexpr auto REGISTERS = 27;
constexpr auto PATHWISE = false;
constexpr auto NOISES = 0;
constexpr auto SPLIT = false;
constexpr auto MAGNIFIED = SINGLE ? 67108864.0 : 1.8446744073709552e+19;

template <class Words_, class Key_>
DEVICE void philox_rounds(Words_ words, Key_ key, Int first, Int end) {
    for (auto n : range(first, end)) {
        auto left = wide_product(words[0], 0xD2511F53LL);
        auto right = wide_product(words[2], 0xCD9E8D57LL);
        words[0] = (right >> 32) ^ (words[1] ^ (key[0] + n * 0x9E3779B9LL));
        words[2] = (left >> 32) ^ (words[3] ^ (key[1] + n * 0xBB67AE85LL));
        words[1] = right;
        words[3] = left;
    }
}

// Philox4x32 (Salmon, Moraes, Dror and Shaw, 2011), with 7 to 10 rounds. A word is the low half of a 64-bit lane.
//
// The rounds come in runs short enough for the compiler to unroll, which lets it work out their keys once.
template <class Words_, class Path_, class Key_>
DEVICE void philox(Words_ words, Path_ path, Int interval, Int index, Key_ key, Int rounds) {
    words[0] = path;
    words[1] = path >> 32;
    words[2] = BITS(interval);
    words[3] = BITS(index);
    philox_rounds(words, key, 0, 4);
    philox_rounds(words, key, 4, 7);
    philox_rounds(words, key, 7, rounds);
}

// Two Gaussians, with no branch. u and v, times their units and plus `offset`, are uniform on (0, 2³²).
//
// `terms` terms of each series reach full precision.
template <class Out_, class U_, class V_>
DEVICE void box_muller(Out_ out, U_ u, double u_unit, V_ v, double v_unit, double offset, Int terms) {
    // The logarithm of the first uniform is e log 2 + log(m / √2), and the last term is 2 artanh s.
    auto scaled = fma(u, u_unit * 1.4142135623730951 / 4294967296.0, offset * 1.4142135623730951 / 4294967296.0);
    auto e = exponent(scaled);
    auto m = mantissa(scaled);
    auto s = quotient(m - 1.4142135623730951, m + 1.4142135623730951);
    auto series = fma(s * s, quotient(-4.0, 2 * terms - 1), quotient(-4.0, 2 * terms - 3));
    for (auto k : range(terms - 3, -1, -1)) {
        series = fma(series, s * s, quotient(-4.0, 2 * k + 1));
    }
    auto radius = sqrt(fma(e, -1.3862943611198906, s * series));
    // The sine and cosine of an angle within ±π/4, which is then doubled twice. c is (−1)ᵏ/(2k)!.
    auto angle = fma(v, v_unit * 1.5707963267948966 / 4294967296.0, (offset / 2147483648.0 - 1.0) * 0.7853981633974483);
    auto square = angle * angle;
    auto c = 1.0;
    for (auto k : range(1, terms)) {
        c = quotient(c, -2 * k * (2 * k - 1));
    }
    auto cosine = fma(square, c, c * (3 - 2 * terms) * (2 * terms - 2));
    auto sine = fma(square, quotient(c, 2 * terms - 1), c * (2 - 2 * terms));
    c = c * (3 - 2 * terms) * (2 * terms - 2);
    for (auto k : range(terms - 2, 0, -1)) {
        cosine = fma(cosine, square, c * (-2 * k * (2 * k - 1)));
        sine = fma(sine, square, c * (-2 * k));
        c = c * (-2 * k * (2 * k - 1));
    }
    sine = sine * angle;
    auto twice = (sine + sine) * cosine;
    out[0] = radius * fma(twice * twice, -2.0, 1.0);
    out[1] = radius * (twice * fma(sine * sine, -4.0, 2.0));
}

// The first `modes` Legendre weights of one noise on one interval.
//
// The first two carry nearly all of the path, and get double precision and Philox's usual ten rounds.
// The rest get single precision, and the seven rounds with which its authors found that it passes BigCrush.
// A word gives two of them, from 20 bits of radius and 12 of angle: their variance is 1 to within 4e-7.
template <class Xi_, class Path_, class Key_>
DEVICE void draw(Xi_ xi, Int modes, Path_ path, Int interval, Int channel, Key_ key) {
    MANY_BITS many[max(4, 1)];
    auto words = many;
    DOUBLE wide[max(2, 1)];
    MANY_FLOATS narrow[max(2, 1)];
    auto unit = 1.0 / 4294967296.0;
    philox(words, path, interval, channel * 65536, key, 10);
    auto u = fma(DOUBLE(words[1]), unit, DOUBLE(words[0]));
    auto v = fma(DOUBLE(words[3]), unit, DOUBLE(words[2]));
    box_muller(wide, u, 1.0, v, 1.0, 0.5 * unit, 10);
    xi[min(1, modes - 1)] = wide[1];
    xi[0] = wide[0];
    for (auto first : range(2, modes, 8)) {
        philox(words, path, interval, channel * 65536 + first, key, 7);
        for (auto group : range(4 / WORDS)) {
            auto start = first + 2 * WORDS * group;
            if (start < modes) {
                auto radial = MANY_FLOATS((many[group] >> 12) & 1048575);
                box_muller(narrow, radial, 4096.0, MANY_FLOATS(many[group] & 4095), 1048576.0, 2048.0, 5);
                // Spare ones are overwritten, since a branch for each would undo the interleaving.
                for (auto k : range(2 * WORDS - 1, -1, -1)) {
                    xi[min(start + k, modes - 1)] = (narrow + k % 2)[k / 2];
                }
            }
        }
    }
}

// c = a b (+ base), a tile of registers at a time. The last tiles overlap others, so all have one size.
template <class C_, class A_, class B_, class Base_>
DEVICE void tiled_product(C_ c, A_ a, B_ b, Base_ base, bool has_base, Int columns, Int height, Int width) {
    NUMBER tile[max(TILE, 1)];
    auto across = (columns + width - 1) / width;
    for (auto n : each((DIM + height - 1) / height * across)) {
        auto top = min(n / across * height, DIM - height);
        auto left = min(n % across * width, columns - width);
        for (auto i : range(height)) {
            for (auto j : range(width)) {
                if (has_base) {
                    tile[i * width + j] = fma(a[(top + i) * DIM], b[left + j], base[(top + i) * columns + left + j]);
                } else {
                    tile[i * width + j] = a[(top + i) * DIM] * b[left + j];
                }
            }
        }
        for (auto k : range(1, DIM)) {
            for (auto i : range(height)) {
                for (auto j : range(width)) {
                    tile[i * width + j] = fma(a[(top + i) * DIM + k], b[k * columns + left + j], tile[i * width + j]);
                }
            }
        }
        for (auto i : range(height)) {
            for (auto j : range(width)) {
                // In a team, the overlap is left to the neighbour.
                if (TEAM == 1 || top + i >= n / across * height && left + j >= n % across * width) {
                    c[(top + i) * columns + left + j] = tile[i * width + j];
                }
            }
        }
    }
    sync();
}

// c = a b for square matrices.
template <class C_, class A_, class B_>
DEVICE void multiply(C_ c, A_ a, B_ b) {
    tiled_product(c, a, b, c, false, DIM, TILE_ROWS, TILE_COLUMNS);
}

// c = a b + base.
template <class C_, class A_, class B_, class Base_>
DEVICE void multiply_onto(C_ c, A_ a, B_ b, Base_ base) {
    tiled_product(c, a, b, base, true, DIM, TILE_ROWS, TILE_COLUMNS);
}

// c = a x for a state x.
template <class C_, class A_, class X_>
DEVICE void apply(C_ c, A_ a, X_ x) {
    if constexpr (COLUMNS == DIM) {
        multiply(c, a, x);
    } else {
        if constexpr (TEAM > 1) {
            tiled_product(c, a, x, c, false, COLUMNS, 1, min(COLUMNS, TILE_COLUMNS));
        } else {
            auto width = min(COLUMNS, TILE_COLUMNS);
            tiled_product(c, a, x, c, false, COLUMNS, min(DIM, TILE / width), width);
        }
    }
}

template <class Target_, class X_>
DEVICE void copy_state(Target_ target, X_ x) {
    for (auto e : each(STATE)) {
        target[e] = x[e];
    }
    sync();
}

// Σ |entry|², in a chain for each row, so that the chains overlap in the pipeline.
template <class A_>
DEVICE auto summed_by_rows(A_ a, Int columns) {
    auto value = REAL(0.0);
    for (auto i : each(DIM)) {
        auto row = REAL(0.0);
        for (auto j : range(columns)) {
            row = add_square(a[i * columns + j], row);
        }
        value = value + row;
    }
    return total(value);
}

// The square of the Frobenius norm.
template <class A_>
DEVICE auto squared_norm(A_ a) {
    return summed_by_rows(a, DIM);
}

template <class X_>
DEVICE auto one_norm(X_ x, Int size) {
    auto norm = REAL(0.0);
    for (auto e : each(size)) {
        norm = norm + magnitude(x[e]);
    }
    return total(norm);
}

template <class A_, class Factor_>
DEVICE void scale(A_ a, Factor_ factor) {
    for (auto e : each(SIZE)) {
        a[e] = a[e] * factor;
    }
    sync();
}

// Run a program whose registers are matrices. Register 0 stands for the identity, and only as a right factor.
template <class M_, class Table_, class Factors_>
DEVICE void run_matrices(M_ m, Table_ table, Factors_ factors, Int n_rows) {
    SHARED(NUMBER, value, SIZE, 0);
    SHARED(NUMBER, product, SIZE, 1);
    for (auto _ : range(n_rows)) {
        for (auto e : each(SIZE)) {
            value[e] = 0.0;
        }
        auto n_terms = table[1];
        for (auto k : range(n_terms)) {
            auto left = m + table[2 * k + 2] * SIZE;
            if (table[2 * k + 3] == 0) {
                for (auto e : each(SIZE)) {
                    value[e] = fma(left[e], factors[k], value[e]);
                }
            } else {
                multiply(product, left, m + table[2 * k + 3] * SIZE);
                for (auto e : each(SIZE)) {
                    value[e] = fma(product[e], factors[k], value[e]);
                }
            }
            sync();
        }
        for (auto e : each(SIZE)) {
            m[table[0] * SIZE + e] = value[e];
        }
        sync();
        table = table + (2 * n_terms + 2);
        factors = factors + n_terms;
    }
}

// Fill an array that the team shares. Spare lanes repeat the last path.
template <class Vectors_, class Rows_>
DEVICE void load(Vectors_ vectors, Rows_ rows, Int stride, Int size, Int count) {
    stay_apart();
    for (auto block : each((size + BLOCK - 1) / BLOCK)) {
        for (auto lane : range(LANES)) {
            auto row = rows + min(lane, count - 1) * stride;
            for (auto e : range(block * BLOCK, min(size, block * BLOCK + BLOCK))) {
                set_lane(vectors + e, lane, row[e]);
            }
        }
    }
    sync();
}

// Fill an array that is private to the thread.
template <class Vectors_, class Rows_>
DEVICE void load_local(Vectors_ vectors, Rows_ rows, Int stride, Int size, Int count) {
    stay_apart();
    for (auto lane : range(LANES)) {
        auto row = rows + min(lane, count - 1) * stride;
        for (auto e : range(size)) {
            set_lane(vectors + e, lane, row[e]);
        }
    }
}

template <class Rows_, class Vectors_>
DEVICE void store_lanes(Rows_ rows, Int stride, Vectors_ vectors, Int size, Int count) {
    stay_apart();
    for (auto block : each((size + BLOCK - 1) / BLOCK)) {
        for (auto lane : range(count)) {
            for (auto e : range(block * BLOCK, min(size, block * BLOCK + BLOCK))) {
                rows[lane * stride + e] = get_lane(vectors + e, lane);
            }
        }
    }
    sync();
}

template <class Rows_, class Vectors_>
DEVICE void store(Rows_ rows, Int stride, Vectors_ vectors, Int size, Int count) {
    if (LANES > 1 && count == LANES && size >= RUN) {
        for (auto first : range(0, size, RUN)) {
            auto at = min(first, size - RUN);
            scatter(rows + at, stride, vectors + at, RUN);
        }
    } else {
        store_lanes(rows, stride, vectors, size, count);
    }
}

// Give all paths the same entries. Writing row by row lets the processor fetch the memory ahead of later stores.
template <class Rows_, class Entries_>
DEVICE void store_alike(Rows_ rows, Int stride, Entries_ entries, Int size, Int count) {
    stay_apart();
    for (auto lane : range(count)) {
        if (size == STATE) {
            for (auto e : each(STATE)) {
                rows[lane * stride + e] = entries[e];
            }
        } else {
            for (auto e : each(size)) {
                rows[lane * stride + e] = entries[e];
            }
        }
    }
    sync();
}

template <class Y_, class Powers_>
DEVICE auto power_of(Y_ y, Powers_ powers, Int k) {
    return k == 1 ? y : powers + (k - 2) * WIDEST;
}

// traces[k] = tr Yᵏ⁺¹. Past HALF it is that of a product, which need not be formed.
template <class Traces_, class Y_, class Powers_>
DEVICE void traces_of_powers(Traces_ traces, Y_ y, Powers_ powers) {
    auto top = power_of(y, powers, HALF);
    for (auto k : range(DIM)) {
        traces[k] = 0.0;
    }
    for (auto i : range(DIM)) {
        for (auto k : range(HALF)) {
            traces[k] = traces[k] + power_of(y, powers, k + 1)[i * DIM + i];
        }
        for (auto k : range(DIM - HALF)) {
            auto row = top[i * DIM] * power_of(y, powers, k + 1)[i];
            for (auto j : range(1, DIM)) {
                row = fma(top[i * DIM + j], power_of(y, powers, k + 1)[j * DIM + i], row);
            }
            traces[HALF + k] = traces[HALF + k] + row;
        }
    }
}

// exp(Y) = Σ a[k] Yᵏ, from the traces c. Newton's identities change them until Y^DIM = Σ c[k] Y^(DIM−1−k).
template <class A_, class C_>
DEVICE void remainder_of_series(A_ a, C_ c) {
    NUMBER traces[max(DIM, 1)];
    for (auto k : range(DIM)) {
        traces[k] = c[k];
    }
    for (auto k : range(DIM)) {
        c[k] = c[k] * (1.0 / (k + 1));
        for (auto j : range(DIM)) {
            if (j > k) {
                c[j] = fma(traces[j - k - 1], 0.0 - c[k], c[j]);
            }
        }
    }
    auto factor = LAST_FACTOR;
    for (auto k : range(DIM)) {
        a[DIM - 1 - k] = factor;
        factor = factor * (DEGREE - k);
    }
    for (auto n : range(DEGREE - DIM, -1, -1)) {
        auto top = a[DIM - 1];
        for (auto k : range(DIM - 1)) {
            a[DIM - 1 - k] = fma(top, c[k], a[DIM - 2 - k]);
        }
        a[0] = fma(top, c[DIM - 1], factor);
        factor = n > 2 ? factor * n : 1.0;
    }
}

// Set x ← exp(y) x, overwrite y and return True, unless y is too large.
template <class X_, class Y_>
DEVICE bool by_characteristic(X_ x, Y_ y) {
    auto size = squared_norm(y);
    auto is_halved = !everywhere(size < REACH * REACH);
    if (is_halved) {
        if (NORMALISED || !everywhere(size < 4.0 * REACH * REACH)) {
            return false;
        }
        scale(y, 0.5);
    }
    NUMBER powers[max(ROOM, 1)];
    NUMBER traces[max(DIM, 1)];
    NUMBER a[max(DIM, 1)];
    for (auto k : range(1, HALF)) {
        multiply(power_of(y, powers, k + 1), power_of(y, powers, k), y);
    }
    traces_of_powers(traces, y, powers);
    remainder_of_series(a, traces);
    // exp(Y) = low + Y^HALF high. The first replaces y, and the others take the two places that Y^HALF leaves.
    auto high = powers + (HALF == 2 ? WIDEST : 0);
    auto whole = powers + (HALF == 4 ? WIDEST : 2 * WIDEST);
    for (auto e : range(SIZE)) {
        auto low_part = y[e] * a[1];
        auto high_part = y[e] * a[HALF + 1];
        for (auto k : range(2, HALF)) {
            low_part = fma(power_of(y, powers, k)[e], a[k], low_part);
            if (HALF + k < DIM) {
                high_part = fma(power_of(y, powers, k)[e], a[HALF + k], high_part);
            }
        }
        y[e] = low_part;
        high[e] = high_part;
    }
    for (auto i : range(DIM)) {
        y[i * DIM + i] = y[i * DIM + i] + a[0];
        high[i * DIM + i] = high[i * DIM + i] + a[HALF];
    }
    multiply_onto(whole, power_of(y, powers, HALF), high, y);
    apply(high, whole, x);
    if (is_halved) {
        apply(x, whole, high);
    } else {
        copy_state(x, high);
    }
    return true;
}

// Return exp(t) for abs(t) < 2, as the fourth power of a series with its even and odd terms summed side by side.
template <class T_>
DEVICE auto small_exp(T_ t) {
    auto quarter = t * 0.25;
    auto square = quarter * quarter;
    auto c = 1.0 / 87178291200.0;
    auto even = NUMBER(c);
    auto odd = NUMBER(c * 14);
    c = c * 14 * 13;
    for (auto k : range(12, -1, -1)) {
        if (k % 2 == 0) {
            even = fma(even, square, c);
        } else {
            odd = fma(odd, square, c);
        }
        c = k > 2 ? c * k : 1.0;
    }
    auto value = fma(odd, quarter, even);
    value = value * value;
    return value * value;
}

// Set x ← (cosh + sinhc N) x, where N has the diagonal (n, −n) and the other entries of y.
template <class X_, class Y_, class N_, class Cosh_, class Sinhc_>
DEVICE void apply_linear(X_ x, Y_ y, N_ n, Cosh_ cosh, Sinhc_ sinhc) {
    for (auto j : range(COLUMNS)) {
        auto top = x[j];
        auto bottom = x[COLUMNS + j];
        x[j] = fma(cosh, top, sinhc * fma(n, top, y[1] * bottom));
        x[COLUMNS + j] = fma(cosh, bottom, sinhc * (y[2] * top - n * bottom));
    }
}

// Set x ← exp(y) x and return True, unless y is too large for short series.
//
// With y = τ + n and n² = δ, exp(y) is e^τ (cosh √δ + n sinh √δ / √δ).
template <class X_, class Y_>
DEVICE bool two_by_two(X_ x, Y_ y) {
    auto trace = (y[0] + y[3]) * 0.5;
    auto n = y[0] - trace;
    auto delta = fma(n, n, y[1] * y[2]);
    auto pieces = 1;
    if (!everywhere(magnitude(trace) + magnitude(delta) < 1.5)) {
        pieces = 2;
        trace = trace * 0.5;
        delta = delta * 0.25;
        if (NORMALISED || !everywhere(magnitude(trace) + magnitude(delta) < 1.5)) {
            return false;
        }
    }
    // Small eigenvalues do not bound the entries, which must not carry a normalised state far.
    if constexpr (bool(NORMALISED)) if (!everywhere(magnitude(y[1]) + magnitude(y[2]) < 1000.0)) {
        return false;
    }
    auto c = 1.0 / 1.21645100408832e+17;
    auto sinhc = NUMBER(c);
    auto cosh = NUMBER(c * 19);
    c = c * 19 * 18;
    for (auto k : range(17, -1, -1)) {
        if (k % 2 == 1) {
            sinhc = fma(sinhc, delta, c);
        } else {
            cosh = fma(cosh, delta, c);
        }
        c = k > 2 ? c * k : 1.0;
    }
    auto growth = small_exp(trace);
    cosh = cosh * growth;
    sinhc = sinhc * growth;
    if (pieces == 2) {
        sinhc = sinhc * 0.5;
        apply_linear(x, y, n, cosh, sinhc);
    }
    apply_linear(x, y, n, cosh, sinhc);
    return true;
}

// Set x ← (a + b n + c n²) x.
template <class X_, class N_, class A_, class B_, class C_>
DEVICE void apply_quadratic(X_ x, N_ n, A_ a, B_ b, C_ c) {
    NUMBER old[max(3, 1)];
    NUMBER inner[max(3, 1)];
    for (auto j : range(COLUMNS)) {
        for (auto i : range(3)) {
            old[i] = x[i * COLUMNS + j];
        }
        for (auto i : range(3)) {
            inner[i] = fma(fma(n[3 * i], old[0], fma(n[3 * i + 1], old[1], n[3 * i + 2] * old[2])), c, b * old[i]);
        }
        for (auto i : range(3)) {
            auto rest = fma(n[3 * i + 1], inner[1], fma(n[3 * i + 2], inner[2], a * old[i]));
            x[i * COLUMNS + j] = fma(n[3 * i], inner[0], rest);
        }
    }
}

// Set x ← exp(y) x and return True, unless y is too large.
//
// With y = τ + n and n³ = p n + q, Horner's rule keeps the series in the form a + b n + c n².
template <class X_, class Y_>
DEVICE bool three_by_three(X_ x, Y_ y) {
    auto trace = (y[0] + y[4] + y[8]) * (1.0 / 3.0);
    NUMBER n[max(9, 1)];
    REAL sizes[max(3, 1)];
    for (auto i : range(3)) {
        sizes[i] = 0.0;
        for (auto j : range(3)) {
            n[3 * i + j] = i == j ? y[4 * i] - trace : y[3 * i + j];
            sizes[i] = add_square(n[3 * i + j], sizes[i]);
        }
    }
    auto size = add_square(trace, sizes[0]) + (sizes[1] + sizes[2]);
    auto pieces = 1;
    if (!everywhere(size < 4.0)) {
        if (NORMALISED || !everywhere(size < 16.0)) {
            return false;
        }
        pieces = 2;
        trace = trace * 0.5;
        for (auto e : range(9)) {
            n[e] = n[e] * 0.5;
        }
    }
    auto minor = n[4] * n[8] - n[5] * n[7];
    auto p = fma(n[0], n[0], fma(n[1], n[3], n[2] * n[6])) - minor;
    auto q = fma(n[0], minor, fma(n[1], n[5] * n[6] - n[3] * n[8], n[2] * (n[3] * n[7] - n[4] * n[6])));
    // No eigenvalue of n exceeds 2 √(2/3), since they sum to zero.
    auto factor = 1.0 / 1.1240007277776077e+21;
    auto c = NUMBER(factor);
    auto b = NUMBER(factor * 22);
    auto a = NUMBER(factor * 22 * 21);
    factor = factor * 22 * 21 * 20;
    for (auto k : range(19, -1, -1)) {
        auto constant = fma(c, q, factor);
        auto linear = fma(c, p, a);
        c = b;
        b = linear;
        a = constant;
        factor = k > 2 ? factor * k : 1.0;
    }
    auto growth = small_exp(trace);
    a = a * growth;
    b = b * growth;
    c = c * growth;
    if (pieces == 2) {
        apply_quadratic(x, n, a, b, c);
    }
    apply_quadratic(x, n, a, b, c);
    return true;
}

template <class A_, class B_>
DEVICE auto smaller(A_ a, B_ b) {
    return where(a < b, a, b);
}

// The power of two that brings a size near 1.
template <class Size_>
DEVICE auto level_of(Size_ size) {
    return larger(smaller(exponent(size), WIDEST_POWER), -WIDEST_POWER);
}

// Return the magnitude below which entries are flushed to zero, in a state of this size.
//
// If the whole state is denormal, that is all of them. Otherwise it is the denormal ones below its rounding error.
template <class Size_>
DEVICE auto least_kept(Size_ size) {
    return where(size < TINY, TINY, smaller(size * ROUNDING, TINY));
}

// Return log x for a normal x > 0. With x = m 2ᵉ, it is e log 2 + 2 artanh((m − 1) / (m + 1)).
template <class X_>
DEVICE auto natural_log(X_ x) {
    auto e = exponent(x * 1.4142135623730951);
    auto m = x * power_of_two(0.0 - e);
    auto s = quotient(m - 1.0, m + 1.0);
    auto series = DOUBLE(2.0 / 19.0);
    for (auto k : range(8, -1, -1)) {
        series = fma(series, s * s, 2.0 / (2 * k + 1));
    }
    return fma(e, LOG_TWO, s * series);
}

// The sum of a state's magnitudes.
template <class X_>
DEVICE auto size_of(X_ x) {
    auto size = REAL(0.0);
    for (auto i : each(DIM)) {
        auto row = magnitude(x[i * COLUMNS]);
        for (auto j : range(1, COLUMNS)) {
            row = row + magnitude(x[i * COLUMNS + j]);
        }
        size = size + row;
    }
    return total(size);
}

// Scale a normalised state by a power of two to a size near 1, and clear any state of denormals.
template <class X_, class Log_>
DEVICE void settle(X_ x, Log_ log) {
    auto size = size_of(x);
    if constexpr (bool(NORMALISED)) {
        auto level = level_of(size);
        auto factor = power_of_two(0.0 - level);
        log[0] = fma(DOUBLE(level), LOG_TWO, log[0]);
        for (auto e : each(STATE)) {
            auto scaled = x[e] * factor;
            x[e] = where(magnitude(scaled) < TINY, 0.0, scaled);
        }
    } else {
        auto least = least_kept(size);
        for (auto e : each(STATE)) {
            // A plain choice would become a masked store, which is very slow on some processors.
            x[e] = x[e] - where(magnitude(x[e]) < least, x[e], 0.0);
        }
    }
    sync();
}

// Rescale or flush the state if its size has strayed, as it may after a large factor.
template <class X_, class Log_>
DEVICE void keep_in_range(X_ x, Log_ log) {
    auto size = size_of(x);
    if (!(NORMALISED ? everywhere(size > 1.0 / USUAL) && everywhere(size < USUAL) : everywhere(size > TINY))) {
        settle(x, log);
    }
}

// Give a settled state the Frobenius norm 1.
template <class X_, class Log_>
DEVICE void normalise(X_ x, Log_ log) {
    auto square = summed_by_rows(x, COLUMNS);
    auto factor = 1.0 / sqrt(square);
    log[0] = fma(natural_log(DOUBLE(square)), 0.5, log[0]);
    for (auto e : each(STATE)) {
        x[e] = x[e] * factor;
    }
    sync();
}

// How often to halve y for an error at rounding, from level = ⌊log₂ ‖y²‖²⌋.
//
// That is to ‖y²‖ ≤ 2 in single precision, and ½ in double. Unlike ‖y‖, it does not overscale a defective y
// (Al-Mohy and Higham, 2009).
template <class Level_>
DEVICE auto halvings_for(Level_ level) {
    return ceil(fma(level, 0.25, SINGLE ? -0.25 : 0.75));
}

// From y2 = y². The second product is v = y2 r.
template <class R_, class Y_, class Y2_>
DEVICE void before_second(R_ r, Y_ y, Y2_ y2, Int size) {
    for (auto e : each(size)) {
        r[e] = fma(y2[e], 0.00040187616102010357, y[e] * 0.002945531440279683);
    }
    sync();
}

// The third product is t = r v.
template <class R_, class V_, class Y_, class Y2_>
DEVICE void before_third(R_ r, V_ v, Y_ y, Y2_ y2, Int size) {
    for (auto e : each(size)) {
        r[e] = fma(y[e], 0.4017568440673568, fma(y2[e], -0.008709066576837676, v[e]));
        v[e] = fma(y2[e], 0.03230762888122312, v[e]);
    }
    sync();
}

// The polynomial is then r v + y2 + 1.
template <class R_, class V_, class Y_, class Y2_, class T_>
DEVICE void before_fourth(R_ r, V_ v, Y_ y, Y2_ y2, T_ t, Int size) {
    for (auto e : each(size)) {
        auto p1 = y[e];
        auto p2 = y2[e];
        auto p4 = fma(p2, -0.03230762888122312, v[e]);
        auto p8 = fma(p4, 5.7689885130261445, fma(p2, 0.02338576034271299, t[e]));
        r[e] = fma(p1, 2.2242091724963737, fma(p2, 0.23810703738709874, p8));
        v[e] = fma(p1, -0.04130276365929783, fma(p4, -5.792361707073261, p8));
        y2[e] = fma(p8, 10.408017352313543, fma(p4, -63.317124558833704, fma(p2, 0.3484665863364574, p1)));
    }
    sync();
}

// r = exp(y) − 1 for a small y, in three more products. Overwrites y2, v and t.
template <class R_, class Y_, class Y2_, class V_, class T_>
DEVICE void taylor(R_ r, Y_ y, Y2_ y2, V_ v, T_ t) {
    before_second(r, y, y2, SIZE);
    multiply(v, y2, r);
    before_third(r, v, y, y2, SIZE);
    multiply(t, r, v);
    before_fourth(r, v, y, y2, t, SIZE);
    multiply(t, r, v);
    for (auto e : each(SIZE)) {
        r[e] = t[e] + y2[e];
    }
    sync();
}

// Halve each path's y until `taylor` is exact to rounding, and set y2 = y². Returns how often.
//
// Paths that need no halving get one if another path does, so that all end with the same two products.
template <class Y_, class Y2_>
DEVICE auto scale_down(Y_ y, Y2_ y2) {
    auto done = REAL(0.0);
    auto level = done;
    for (auto attempt : range(2)) {
        multiply(y2, y, y);
        level = exponent(squared_norm(y2));
        if (attempt == 1 || largest(level) < SQUARABLE) {
            break;
        }
        done = larger(exponent(one_norm(y, SIZE)) - LOOSE, 0.0);
        scale(y, power_of_two(0.0 - done));
    }
    auto halvings = halvings_for(level);
    if (largest(larger(halvings, done)) <= 0.0) {
        return done;
    }
    halvings = larger(halvings, 1.0);
    auto half = power_of_two(0.0 - halvings);
    scale(y, half);
    scale(y2, half * half);
    return done + halvings;
}

// Return a diagonal entry minus 1 after squaring, from its old value and the other terms of the product.
//
// Once this gap has been large it is set to 1, which marks it as no longer followed.
template <class Gap_, class Others_>
DEVICE auto next_gap(Gap_ gap, Others_ others) {
    return where(magnitude(gap) < NEAR, fma(gap, gap + 2.0, others), 1.0);
}

// r ← r right in the active lanes, where `right` is r, or r with the powers of its columns moved into its rows.
template <class R_, class Right_, class T_, class Gaps_, class IsActive_>
DEVICE void square(R_ r, Right_ right, T_ t, Gaps_ gaps, IsActive_ is_active) {
    multiply(t, r, right);
    for (auto i : each(DIM)) {
        auto others = NUMBER(0.0);
        for (auto k : range(DIM)) {
            if (k != i) {
                others = fma(r[i * DIM + k], right[k * DIM + i], others);
            }
        }
        gaps[i] = next_gap(gaps[i], others);
        t[i * DIM + i] = where(magnitude(gaps[i]) < NEAR, gaps[i] + 1.0, t[i * DIM + i]);
    }
    sync();
    for (auto e : each(SIZE)) {
        r[e] = where(is_active, t[e], r[e]);
    }
    sync();
}

template <class Level_>
DEVICE auto unless_loose(Level_ level) {
    return where(magnitude(level) < LOOSE, 0.0, level);
}

// The larger of `top` and ⌊log₂⌋ of entry × 2^power.
template <class Top_, class Entry_, class Power_>
DEVICE auto top_level(Top_ top, Entry_ entry, Power_ power) {
    return where(magnitude(entry) > 0.0, larger(exponent(magnitude(entry)) + power, top), top);
}

template <class Entry_, class Power_>
DEVICE auto times_power(Entry_ entry, Power_ power) {
    return where(power < -WIDEST_POWER, 0.0, entry * power_of_two(smaller(larger(power, -WIDEST_POWER), WIDEST_POWER)));
}

// Move into its power the size of each column that is far from 1.
template <class R_, class Powers_, class Gaps_>
DEVICE void balance(R_ r, Powers_ powers, Gaps_ gaps) {
    for (auto j : each(DIM)) {
        auto size = REAL(0.0);
        for (auto i : range(DIM)) {
            size = size + magnitude(r[i * DIM + j]);
        }
        auto level = unless_loose(level_of(size));
        for (auto i : range(DIM)) {
            r[i * DIM + j] = r[i * DIM + j] * power_of_two(0.0 - level);
        }
        powers[j] = powers[j] + level;
        gaps[j] = where(magnitude(powers[j]) > 0.0, 1.0, gaps[j]);
    }
    sync();
}

template <class R_, class Right_, class T_, class Gaps_, class Powers_, class IsActive_>
DEVICE void square_scaled(R_ r, Right_ right, T_ t, Gaps_ gaps, Powers_ powers, IsActive_ is_active) {
    auto levels = powers + DIM;
    balance(r, powers, gaps);
    for (auto j : each(DIM)) {
        auto top = REAL(NO_LEVEL);
        for (auto k : range(DIM)) {
            top = top_level(top, r[k * DIM + j], powers[k]);
        }
        levels[j] = unless_loose(top);
        gaps[j] = where(magnitude(levels[j]) > 0.0, 1.0, gaps[j]);
        for (auto k : range(DIM)) {
            right[k * DIM + j] = times_power(r[k * DIM + j], powers[k] - levels[j]);
        }
    }
    sync();
    square(r, right, t, gaps, is_active);
    for (auto j : each(DIM)) {
        powers[j] = where(is_active, powers[j] + levels[j], powers[j]);
    }
    sync();
}

// Move the powers of a matrix's columns into the rows of the state that it is about to act on.
template <class X_, class Powers_, class Log_>
DEVICE void take_powers(X_ x, Powers_ powers, Log_ log) {
    auto top = REAL(NO_LEVEL);
    for (auto e : range(STATE)) {
        top = top_level(top, x[e], powers[e / COLUMNS]);
    }
    sync();
    for (auto e : each(STATE)) {
        x[e] = times_power(x[e], powers[e / COLUMNS] - top);
    }
    sync();
    log[0] = fma(DOUBLE(top), LOG_TWO, log[0]);
}

template <class X_, class R_, class V_, class T_, class Gaps_, class Squarings_, class Log_>
DEVICE void finish_scaled(X_ x, R_ r, V_ v, T_ t, Gaps_ gaps, Squarings_ squarings, Log_ log) {
    SHARED(REAL, powers, TWO_ROWS, 2);
    for (auto j : each(DIM)) {
        powers[j] = 0.0;
    }
    sync();
    for (auto k : range(1, Int(largest(squarings)))) {
        square_scaled(r, v, t, gaps, powers, k < squarings);
    }
    balance(r, powers, gaps);
    for (auto _ : range(2)) {
        take_powers(x, powers, log);
        apply(t, r, x);
        copy_state(x, t);
    }
}

// x ← exp(y) x. The last squaring is done on x.
template <class X_, class Y_, class R_, class T_, class Log_>
DEVICE void exponentiate(X_ x, Y_ y, R_ r, T_ t, Log_ log) {
    SHARED(NUMBER, y2, SIZE, 3);
    SHARED(NUMBER, v, SIZE, 4);
    auto squarings = scale_down(y, y2);
    taylor(r, y, y2, v, t);
    auto gaps = y2;
    for (auto i : each(DIM)) {
        gaps[i] = r[i * DIM + i];
        r[i * DIM + i] = gaps[i] + 1.0;
    }
    sync();
    auto most = Int(largest(squarings));
    if constexpr (bool(NORMALISED)) if (most > MOST_UNSCALED) {
        finish_scaled(x, r, v, t, gaps, squarings, log);
        return;
    }
    for (auto k : range(1, most)) {
        square(r, r, t, gaps, k < squarings);
    }
    apply(t, r, x);
    if (most > 0) {
        apply(x, r, t);
    } else {
        copy_state(x, t);
    }
}

// The first degree whose next term is below rounding.
DEVICE Int taylor_degree(double norm) {
    auto degree = 1;
    auto term = norm * norm;
    auto factorial = 2.0;
    while (term > (SINGLE ? 6e-08 : 1.1e-16) * factorial) {
        degree = degree + 1;
        term = term * norm;
        factorial = factorial * (degree + 1);
    }
    return degree;
}

// x ← exp(y) x in equal pieces, each by Horner's rule on x, without forming a matrix.
template <class X_, class Y_, class V_, class T_>
DEVICE void act(X_ x, Y_ y, V_ v, T_ t, Int pieces, Int degree) {
    for (auto _ : range(pieces)) {
        copy_state(v, x);
        for (auto k : range(degree, 0, -1)) {
            apply(t, y, v);
            auto c = 1.0 / (k * pieces);
            for (auto e : each(STATE)) {
                v[e] = fma(t[e], c, x[e]);
            }
            sync();
        }
        copy_state(x, v);
    }
}

// x ← exp(y) x for any y, which is overwritten.
template <class X_, class Y_, class Log_>
DEVICE void by_series(X_ x, Y_ y, Log_ log) {
    SHARED(NUMBER, r, SIZE, 5);
    SHARED(NUMBER, t, WIDEST, 6);
    if constexpr (bool(IS_NARROW)) {
        auto norm = largest(larger(sqrt(squared_norm(y)), 0.0));
        if (norm * COLUMNS < 0.8 * DIM) {
            auto pieces = 1 + Int(norm / 3.0);
            act(x, y, r, t, pieces, taylor_degree(quotient(norm, pieces)));
            return;
        }
    }
    exponentiate(x, y, r, t, log);
}

// x ← exp(y) x, by the cheapest method. y is overwritten.
template <class X_, class Y_, class Log_>
DEVICE void propagate(X_ x, Y_ y, Log_ log) {
    if constexpr (bool(IS_TWO)) if (two_by_two(x, y)) {
        return;
    }
    if constexpr (bool(IS_THREE)) if (three_by_three(x, y)) {
        return;
    }
    if constexpr (bool(IS_SMALL)) if (by_characteristic(x, y)) {
        return;
    }
    by_series(x, y, log);
    keep_in_range(x, log);
}

// x ← y x.
template <class X_, class Y_, class Log_>
DEVICE void transform(X_ x, Y_ y, Log_ log) {
    SHARED(NUMBER, t, STATE, 7);
    apply(t, y, x);
    copy_state(x, t);
    keep_in_range(x, log);
}

// Set g to zero. An equation whose coefficients are formulas in W replaces this function with its own.
template <class G_, class T_, class W_, class Rate_>
DEVICE void generator(G_ g, T_ t, W_ w, Rate_ rate) {
    for (auto e : range(SIZE)) {
        g[e] = 0.0;
    }
}

template <class Z_, class Job_>
DEVICE auto outputs(Z_ z, Job_ job) {
    return z + (REGISTERS ? REGISTERS - TERMS : job[N_REGISTERS] - job[N_OUTPUTS]);
}

template <class Y_, class C_, class Matrices_>
DEVICE void weighted_sum(Y_ y, C_ c, Matrices_ matrices, Int first_term, Int end_term) {
    NUMBER tile[max(TILE, 1)];
    for (auto n : each((SIZE + TILE - 1) / TILE)) {
        auto first = min(n * TILE, SIZE - TILE);
        for (auto e : range(TILE)) {
            tile[e] = 0.0;
        }
        for (auto r : range(first_term, end_term)) {
            for (auto e : range(TILE)) {
                tile[e] = fma(c[r], matrices[r * SIZE + first + e], tile[e]);
            }
        }
        for (auto e : range(TILE)) {
            if (TEAM == 1 || first + e >= n * TILE) {
                y[first + e] = tile[e];
            }
        }
    }
    sync();
}

// Y = Σ weight × matrix over the terms of a factor, where all paths share the matrices.
template <class Y_, class Z_, class Basis_, class Factor_, class Job_>
DEVICE void from_basis(Y_ y, Z_ z, Basis_ basis, Int row, Factor_ factor, Job_ job) {
    auto matrices = basis + row * (TERMS ? TERMS : job[N_OUTPUTS]) * SIZE;
    weighted_sum(y, outputs(z, job), matrices, TERMS ? 0 : factor[0], TERMS ? TERMS : factor[1]);
}

// Set Y = Σ weight × member, where each path has its own letters and brackets in the matrix registers m.
template <class Y_, class Z_, class M_, class Scales_, class Job_>
DEVICE void from_members(Y_ y, Z_ z, M_ m, Scales_ scales, Job_ job) {
    auto c = outputs(z, job);
    if (job[IS_STEADY]) {
        for (auto r : range(job[N_OUTPUTS])) {
            c[r] = c[r] * scales[r];
        }
    }
    weighted_sum(y, c, m + SIZE, 0, job[N_OUTPUTS]);
}

template <class M_, class Letters_, class Job_>
DEVICE void load_letters(M_ m, Letters_ letters, Int first, Int count, Int step, Job_ job) {
    auto size = job[N_LETTERS] * SIZE;
    auto n_steps = job[IS_STEADY] ? 1 : job[N_STEPS];
    load(m + SIZE, letters + (first * n_steps + step) * size, n_steps * size, size, count);
}

// The Legendre coefficients of the generator along the step's polynomial path, by Gauss's rule. Moves w on.
//
// For each node, `rule` holds its place in the step, its weight in each letter, and each mode's integral and value.
template <class M_, class Xi_, class W_, class Times_, class Rule_, class Job_>
DEVICE void integrate_letters(M_ m, Xi_ xi, W_ w, Times_ times, Rule_ rule, Job_ job) {
    auto n_letters = job[N_LETTERS];
    auto modes = REGISTERS ? MODES : job[N_MODES];
    auto h = times[1] - times[0];
    auto root = ::sqrt(h);
    DOUBLE at[max(NOISES, 1)];
    DOUBLE rate[max(NOISES, 1)];
    NUMBER g[max(SIZE, 1)];
    for (auto e : each(n_letters * SIZE)) {
        m[SIZE + e] = 0.0;
    }
    sync();
    for (auto _ : range(n_letters)) {
        for (auto j : range(NOISES)) {
            at[j] = w[j];
            rate[j] = 0.0;
            for (auto k : range(modes)) {
                at[j] = fma(DOUBLE(xi[j * modes + k]), rule[1 + n_letters + k] * root, at[j]);
                rate[j] = fma(DOUBLE(xi[j * modes + k]), quotient(rule[1 + n_letters + modes + k], root), rate[j]);
            }
        }
        generator(g, DOUBLE(times[0] + h * rule[0]), at, rate);
        for (auto k : range(n_letters)) {
            for (auto e : each(SIZE)) {
                m[(k + 1) * SIZE + e] = fma(g[e], h * rule[1 + k], m[(k + 1) * SIZE + e]);
            }
        }
        rule = rule + (1 + n_letters + 2 * modes);
    }
    sync();
    for (auto j : range(NOISES)) {
        w[j] = fma(DOUBLE(xi[j * modes]), root, w[j]);
    }
}

template <class Rows_, class X_>
DEVICE void store_split(Rows_ rows, Int stride, X_ x, Int size, Int count) {
    NUMBER split[max(STATE, 1)];
    for (auto e : range(size)) {
        split[e] = x[2 * e];
        split[size + e] = x[2 * e + 1] * MAGNIFIED;
    }
    store(rows, stride, split, size, count);
}

template <class X_, class Rows_>
DEVICE void load_split(X_ x, Rows_ rows, Int stride, Int size, Int count) {
    NUMBER split[max(STATE, 1)];
    load(split, rows, stride, size, count);
    for (auto e : range(size)) {
        x[2 * e] = split[e];
        x[2 * e + 1] = split[size + e] * (1.0 / MAGNIFIED);
    }
}

template <class Job_>
DEVICE Int slot_size(Job_ job) {
    return job[N_KEPT] + LOG_ENTRIES;
}

template <class Log_, class Rows_>
DEVICE void load_log(Log_ log, Rows_ rows, Int stride, Int count) {
    DOUBLE piece[max(1, 1)];
    for (auto k : range(LOG_ENTRIES)) {
        for (auto lane : range(LANES)) {
            set_lane(piece, lane, re(rows[min(lane, count - 1) * stride + k]));
        }
        log[0] = log[0] + piece[0];
    }
}

// In single precision, the second entry is what the first has lost to rounding.
template <class Rows_, class Log_>
DEVICE void store_log(Rows_ rows, Int stride, Log_ log, Int count) {
    DOUBLE pieces[max(2, 1)];
    pieces[0] = REAL(log[0]);
    if constexpr (bool(SINGLE)) {
        pieces[1] = log[0] - pieces[0];
    }
    for (auto k : each(LOG_ENTRIES)) {
        for (auto lane : range(count)) {
            rows[lane * stride + k] = get_lane(pieces + k, lane);
        }
    }
    sync();
}

// Store the states of `count` paths in a slot. `rows` points to the first slot of the first path.
template <class Rows_, class X_, class Log_, class Job_>
DEVICE void save_state(Rows_ rows, Int slot, X_ x, Log_ log, Int count, Job_ job) {
    auto stride = job[N_SAVED] * slot_size(job);
    settle(x, log);
    if constexpr (bool(NORMALISED)) {
        normalise(x, log);
        store_log(rows + (slot * slot_size(job) + STATE), stride, log, count);
    }
    if constexpr (bool(SPLIT)) {
        store_split(rows + slot * slot_size(job), stride, x, job[N_KEPT], count);
    } else {
        store(rows + slot * slot_size(job), stride, x, job[N_KEPT], count);
    }
}

// Load the state from the slot SOURCE. If that is −1, start from x0 and store it in slot 0.
template <class X_, class Log_, class X0_, class Rows_, class Job_>
DEVICE void start_state(X_ x, Log_ log, X0_ x0, Rows_ rows, Int count, Job_ job) {
    auto stride = job[N_SAVED] * slot_size(job);
    copy_state(x, x0);
    log[0] = 0.0;
    if (job[SOURCE] >= 0 && SPLIT) {
        load_split(x, rows + job[SOURCE] * slot_size(job), stride, job[N_KEPT], count);
    } else {
        if (job[SOURCE] >= 0) {
            load(x, rows + job[SOURCE] * slot_size(job), stride, job[N_KEPT], count);
            if constexpr (bool(NORMALISED)) {
                load_log(log, rows + (job[SOURCE] * slot_size(job) + STATE), stride, count);
                settle(x, log);
            }
        } else {
            if constexpr (NORMALISED || SPLIT) {
                save_state(rows, 0, x, log, count, job);
            } else {
                store_alike(rows, stride, x0, job[N_KEPT], count);
            }
        }
    }
}

template <class Rows_, class X_, class Log_, class Job_>
DEVICE void end_step(Rows_ rows, Int step, Int slot, X_ x, Log_ log, Int count, Job_ job) {
    if (slot >= 0) {
        save_state(rows, slot, x, log, count, job);
    } else {
        if (step % SETTLED_EVERY == SETTLED_EVERY - 1) {
            settle(x, log);
        }
    }
}

// Flag overflow and underflow. One look at the end is enough, since a path stays infinite, NaN or zero.
template <class X_, class Job_>
DEVICE void report_range(X_ x, Job_ job) {
    auto size = size_of(x);
    if (!everywhere(size * 0.0 < 1.0)) {
        report(job + OVERFLOWED, 1);
    }
    if (!everywhere(size > 0.0)) {
        report(job + UNDERFLOWED, 1);
    }
}

// One step's Gaussians: drawn, or read from an array of shape (paths, channels, steps, modes).
template <class Xi_, class Given_, class Key_, class Job_>
DEVICE void keyed_gaussians(Xi_ xi, Given_ given, Int first, Int count, Int step, Key_ key, Job_ job) {
    auto channels = REGISTERS ? CHANNELS : job[N_CHANNELS];
    auto modes = REGISTERS ? MODES : job[N_MODES];
    for (auto j : range(channels)) {
        if (job[IS_GIVEN]) {
            auto row = given + ((first * channels + j) * job[N_STEPS] + step) * modes;
            load_local(xi + j * modes, row, channels * job[N_STEPS] * modes, modes, count);
        } else {
            auto path = BITS(job[FIRST_PATH] + first);
            draw(xi + j * modes, modes, path, job[FIRST_INTERVAL] + step, j, key);
        }
    }
}

// Assemble each factor's Y, and apply it or its exponential. A step that is written out has one factor.
template <class X_, class Y_, class Z_, class Basis_, class Log_, class Job_>
DEVICE void apply_factors(X_ x, Y_ y, Z_ z, Basis_ basis, Int row, Log_ log, Job_ job) {
    for (auto k : range(TERMS ? 1 : job[N_FACTORS])) {
        auto factor = job + (FACTORS + 3 * k);
        from_basis(y, z, basis, row, factor, job);
        if (TERMS > 0 || factor[2] > 0) {
            propagate(x, y, log);
        } else {
            transform(x, y, log);
        }
    }
}

// Advance `out`, of shape (paths, saved times, kept entries), from its slot SOURCE.
//
// If that is −1, the paths start from x0, which goes to slot 0.
// For each step, `schedule` holds the row of `matrices` to use, and the slot to save the result in, or −1.
// The points of a sweep use the weights of the first, so each step then keeps its own registers.
// Steady letters are bracketed once, and `rule` holds the rows of their scales.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS) steps(
    NUMBER* out, NUMBER* x0, NUMBER* matrices, Int* schedule, double* given, unsigned* table, double* factors,
    unsigned* matrix_table, double* matrix_factors, double* times, double* rule, double* motion, Int* call, char* work,
    char* matrix_work, Int team_bytes, NUMBER* off_chip
) {
    ENTER(off_chip);
    auto job = call;
    SHARED(NUMBER, x, STATE, 8);
    SHARED(NUMBER, y, SIZE, 9);
    REAL own_registers[max(REGISTERS, 1)];
    auto registers = either<(bool(REGISTERS))>(own_registers, thread_scratch<REAL>(work));
    auto m = team_scratch<NUMBER>(matrix_work, team_bytes);
    DOUBLE w[max(NOISES, 1)];
    DOUBLE log[max(1, 1)];
    BITS key[max(2, 1)];
    key[0] = job[KEY];
    key[1] = job[KEY + 1];
    auto n_points = REGISTERS > 0 || PATHWISE ? 1 : job[N_POINTS];
    for (auto first : teams(0, job[N_PATHS], LANES)) {
        auto count = min(LANES, job[N_PATHS] - first);
        if constexpr (bool(NOISES)) {
            load_local(w, motion + first * NOISES, NOISES, NOISES, count);
        }
        for (auto point : range(n_points)) {
            auto rows = out + (point * job[POINT_SIZE] + first * job[N_SAVED] * slot_size(job));
            start_state(x, log, x0, rows, count, job);
            for (auto step : range(job[N_STEPS])) {
                auto z = registers + (n_points > 1 ? step * job[N_REGISTERS] : 0);
                if (point == 0) {
                    z[0] = 1.0;
                    keyed_gaussians(z + 1, given, first, count, step, key, job);
                    weights(z, table, factors, job);
                }
                auto row = schedule[2 * step] + point * job[POINT_ROWS];
                if constexpr (bool(PATHWISE)) {
                    if (step == 0 || !job[IS_STEADY]) {
                        if constexpr (bool(NOISES)) {
                            integrate_letters(m, z + 1, w, times + step, rule, job);
                        } else {
                            load_letters(m, matrices, first, count, step, job);
                        }
                        run_matrices(m, matrix_table, matrix_factors, job[N_MATRIX_ROWS]);
                    }
                    from_members(y, z, m, rule + row * job[N_OUTPUTS], job);
                    propagate(x, y, log);
                } else {
                    apply_factors(x, y, z, matrices, row, log, job);
                }
                end_step(rows, step, schedule[2 * step + 1], x, log, count, job);
            }
            report_range(x, job);
        }
        for (auto j : each(NOISES)) {
            for (auto lane : range(count)) {
                motion[(first + lane) * NOISES + j] = get_lane(w + j, lane);
            }
        }
    }
}

}  // namespace magnusgen
