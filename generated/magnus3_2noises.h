// The stochastic Magnus expansion of order 3, as emitted by magnusgen. Emitting again replaces this file.
//
// It solves dX = B X dt + sum_j Aj X dWj in Ito's sense, with j from 1 to 2, for any matrices.
//
// This is C++17 with no dependency, and under nvcc it serves host and device. It takes any constant matrices, in C
// order, of float, double, or a complex type with real() and imag().
//
//     double terms[magnus3_2noises::TERMS * 3 * 3];
//     magnus3_2noises::brackets<3>(terms, drift, diffusion, h);  // once for each length of step
//     magnus3_2noises::step<3, 1>(x, terms, xi);  // x is 3 x 1; xi holds magnus3_2noises::GAUSSIANS new Gaussians for each noise
//
// THE TERMS, after Kamm, Pagliarani and Pascucci. X(t) = exp(Y1 + Y2 + ...) X(0), where Yn has n of the factors A and
// B. The Wj are the Brownian motions, [P, Q] = PQ - QP, and int_0^t(f ds) is the integral of f from 0 to t. With dW in
// place of ds it is Ito's.
//
//     Y1 = W1(t)*A1 + W2(t)*A2 + t*B
//     Y2 = [A1, A2]*(-1/2*W1(t)*W2(t) + int_0^t(W2(s) dW1(s)))
//         + [A1, B]*(1/2*t*W1(t) - int_0^t(W1(s) ds)) + [A2, B]*(1/2*t*W2(t) - int_0^t(W2(s) ds))
//         - 1/2*t*A1^2 - 1/2*t*A2^2
//     Y3 = [A1, [A1, A2]]*(1/12*W1(t)^2*W2(t) - 1/2*int_0^t(W2(s) ds) - int_0^t(W1(s)*W2(s) dW1(s))
//           + 1/2*W1(t)*int_0^t(W2(s) dW1(s)))
//         + [A1, [A1, B]]*(1/12*t*W1(t)^2 - 1/2*W1(t)*int_0^t(W1(s) ds) + 1/2*int_0^t(W1(s)^2 ds))
//         + [[A1, A2], A2]*(1/12*W1(t)*W2(t)^2 - 1/2*W2(t)*int_0^t(W2(s) dW1(s))
//           + 1/2*int_0^t(W2(s)^2 dW1(s)))
//         + [A1, [A2, B]]*(-1/6*t*W1(t)*W2(t) + int_0^t(W1(s)*W2(s) ds) - 1/2*W1(t)*int_0^t(W2(s) ds)
//           + int_0^t(s*W2(s) dW1(s)) - 1/2*t*int_0^t(W2(s) dW1(s)))
//         + [[A1, B], A2]*(-1/3*t*W1(t)*W2(t) + 1/2*W2(t)*int_0^t(W1(s) ds) + int_0^t(s*W2(s) dW1(s))
//           - 1/2*t*int_0^t(W2(s) dW1(s)))
//         + [[A1, B], B]*(1/12*t^2*W1(t) - int_0^t(s*W1(s) ds) + 1/2*t*int_0^t(W1(s) ds))
//         + [A2, [A2, B]]*(1/12*t*W2(t)^2 - 1/2*W2(t)*int_0^t(W2(s) ds) + 1/2*int_0^t(W2(s)^2 ds))
//         + [[A2, B], B]*(1/12*t^2*W2(t) - int_0^t(s*W2(s) ds) + 1/2*t*int_0^t(W2(s) ds))
//         + [A1, A2^2]*(-1/4*t*W1(t) + 1/2*int_0^t(W1(s) ds))
//         + [A1^2, A2]*(1/4*t*W2(t) - 1/2*int_0^t(W2(s) ds))
//
// THE STEP, of length h, sets X to exp(Y) X. It takes 10 standard Gaussians zj[m] for each noise j: the factors of dW
// in the orthonormal Legendre polynomials on the step, so that W grows by h^0.5 zj[0]. From zj[10] on come those for
// what they miss of each pair's Levy area. The Stratonovich drift C = B - sum_j Aj^2/2 takes in the squares, so Y
// holds the terms to Y3 and a part of the later ones:
//
//     Y = w[0] h C + w[1] h^0.5 A1 + w[2] h^0.5 A2 + w[3] h^1.5 [C, A1] + w[4] h^1.5 [C, A2] + w[5] h [A1, A2]
//         + w[6] h^2.5 [C, [C, A1]] + w[7] h^2.5 [C, [C, A2]] + w[8] h^2 [[C, A1], A1] + w[9] h^2 [C, [A1, A2]]
//         + w[10] h^2 [[C, A2], A1] + w[11] h^2 [[C, A2], A2] + w[12] h^1.5 [A1, [A1, A2]]
//         + w[13] h^1.5 [[A1, A2], A2]
//
// Each weight w[k] is the mean of its bracket's integrals on a step of length 1, given the Gaussians that it uses.

#ifndef MAGNUSGEN_magnus3_2noises_H
#define MAGNUSGEN_magnus3_2noises_H

#ifndef __CUDACC_RTC__  // NVRTC has no headers, and knows sqrt without one
#include <math.h>
#endif

#ifdef __CUDACC__
#define MAGNUSGEN_FUNCTION __host__ __device__ inline
#else
#define MAGNUSGEN_FUNCTION inline
#endif

namespace magnus3_2noises {

constexpr int NOISES = 2;
constexpr int GAUSSIANS = 11;  // for each noise and step
constexpr int TERMS = 14;

// Set the TERMS weights w from the standard Gaussians xi, of which each noise in turn has GAUSSIANS.
template <class Real>
MAGNUSGEN_FUNCTION void weights(Real* w, const Real* xi) {
    const Real* z1 = xi;
    const Real* z2 = xi + 1 * GAUSSIANS;
    const Real area1 =  // the high modes of a Levy area
        -Real(sqrt(1.0 / 140)) * z1[2] * z2[3] + Real(sqrt(1.0 / 140)) * z1[3] * z2[2]
        - Real(sqrt(1.0 / 252)) * z1[3] * z2[4] + Real(sqrt(1.0 / 252)) * z1[4] * z2[3]
        - Real(sqrt(1.0 / 396)) * z1[4] * z2[5] + Real(sqrt(1.0 / 396)) * z1[5] * z2[4]
        - Real(sqrt(1.0 / 572)) * z1[5] * z2[6] + Real(sqrt(1.0 / 572)) * z1[6] * z2[5]
        - Real(sqrt(1.0 / 780)) * z1[6] * z2[7] + Real(sqrt(1.0 / 780)) * z1[7] * z2[6]
        - Real(sqrt(1.0 / 1020)) * z1[7] * z2[8] + Real(sqrt(1.0 / 1020)) * z1[8] * z2[7]
        - Real(sqrt(1.0 / 1292)) * z1[8] * z2[9] + Real(sqrt(1.0 / 1292)) * z1[9] * z2[8]
        - Real(sqrt(1.0 / 76)) * z1[10];
    w[0] = Real(1);  // C
    w[1] = z1[0];  // A1
    w[2] = z2[0];  // A2
    w[3] = -Real(sqrt(1.0 / 12)) * z1[1];  // [C, A1]
    w[4] = -Real(sqrt(1.0 / 12)) * z2[1];  // [C, A2]
    w[5] =  // [A1, A2]
        -Real(sqrt(1.0 / 12)) * z1[0] * z2[1] + Real(sqrt(1.0 / 12)) * z1[1] * z2[0]
        - Real(sqrt(1.0 / 60)) * z1[1] * z2[2] + Real(sqrt(1.0 / 60)) * z1[2] * z2[1] + area1;
    w[6] = Real(sqrt(1.0 / 720)) * z1[2];  // [C, [C, A1]]
    w[7] = Real(sqrt(1.0 / 720)) * z2[2];  // [C, [C, A2]]
    w[8] =  // [[C, A1], A1]
        Real(3.0 / 140) - Real(sqrt(1.0 / 720)) * z1[0] * z1[2] + Real(1.0 / 20) * z1[1] * z1[1]
        + Real(1.0 / 84) * z1[2] * z1[2];
    w[9] =  // [C, [A1, A2]]
        Real(sqrt(1.0 / 720)) * z1[0] * z2[2] + Real(1.0 / 20) * z1[1] * z2[1]
        - Real(sqrt(1.0 / 180)) * z1[2] * z2[0] + Real(1.0 / 84) * z1[2] * z2[2];
    w[10] =  // [[C, A2], A1]
        -Real(sqrt(1.0 / 720)) * z1[0] * z2[2] + Real(1.0 / 10) * z1[1] * z2[1]
        - Real(sqrt(1.0 / 720)) * z1[2] * z2[0] + Real(1.0 / 42) * z1[2] * z2[2];
    w[11] =  // [[C, A2], A2]
        Real(3.0 / 140) - Real(sqrt(1.0 / 720)) * z2[0] * z2[2] + Real(1.0 / 20) * z2[1] * z2[1]
        + Real(1.0 / 84) * z2[2] * z2[2];
    w[12] =  // [A1, [A1, A2]]
        Real(3.0 / 140) * z2[0] - Real(sqrt(1.0 / 35280)) * z2[2] + Real(sqrt(1.0 / 720)) * z1[0] * z1[0] * z2[2]
        - Real(1.0 / 20) * z1[0] * z1[1] * z2[1] - Real(sqrt(1.0 / 720)) * z1[0] * z1[2] * z2[0]
        - Real(1.0 / 84) * z1[0] * z1[2] * z2[2] + Real(1.0 / 20) * z1[1] * z1[1] * z2[0]
        - Real(sqrt(1.0 / 980)) * z1[1] * z1[1] * z2[2] + Real(sqrt(1.0 / 980)) * z1[1] * z1[2] * z2[1]
        + Real(1.0 / 84) * z1[2] * z1[2] * z2[0] + Real(sqrt(867.0 / 7744)) * z1[1] * area1;
    w[13] =  // [[A1, A2], A2]
        Real(3.0 / 140) * z1[0] - Real(sqrt(1.0 / 35280)) * z1[2] - Real(sqrt(1.0 / 720)) * z1[0] * z2[0] * z2[2]
        + Real(1.0 / 20) * z1[0] * z2[1] * z2[1] + Real(1.0 / 84) * z1[0] * z2[2] * z2[2]
        - Real(1.0 / 20) * z1[1] * z2[0] * z2[1] + Real(sqrt(1.0 / 980)) * z1[1] * z2[1] * z2[2]
        + Real(sqrt(1.0 / 720)) * z1[2] * z2[0] * z2[0] - Real(1.0 / 84) * z1[2] * z2[0] * z2[2]
        - Real(sqrt(1.0 / 980)) * z1[2] * z2[1] * z2[1] - Real(sqrt(867.0 / 7744)) * z2[1] * area1;
}

namespace detail {

// The squared modulus of a number. Its type is the real type of the same precision.
MAGNUSGEN_FUNCTION float square(float a) { return a * a; }
MAGNUSGEN_FUNCTION double square(double a) { return a * a; }
template <class Complex>
MAGNUSGEN_FUNCTION auto square(const Complex& a) { return a.real() * a.real() + a.imag() * a.imag(); }

// Add factor times a to c, which has N entries.
template <int N, class Number, class Factor>
MAGNUSGEN_FUNCTION void add(Number* c, Factor factor, const Number* a) {
    using Real = decltype(square(*c));
    for (int e = 0; e < N; ++e) c[e] += Real(factor) * a[e];
}

// Set c to a b, where a is D x D and b is D x M.
template <int D, int M, class Number, class Term>
MAGNUSGEN_FUNCTION void multiply(Number* __restrict c, const Term* a, const Number* b) {
    for (int i = 0; i < D; ++i) {
        for (int j = 0; j < M; ++j) c[i * M + j] = a[i * D] * b[j];
        for (int k = 1; k < D; ++k)
            for (int j = 0; j < M; ++j) c[i * M + j] += a[i * D + k] * b[k * M + j];
    }
}

// Add factor times a b to c. All three are D x D.
template <int D, class Number>
MAGNUSGEN_FUNCTION void add_product(Number* c, double factor, const Number* a, const Number* b) {
    Number product[D * D];
    multiply<D, D>(product, a, b);
    add<D * D>(c, factor, product);
}

// Set the D x M matrix x to a x.
template <int D, int M, class Number, class Term>
MAGNUSGEN_FUNCTION void apply(Number* x, const Term* a) {
    Number product[D * M];
    multiply<D, M>(product, a, x);
    for (int e = 0; e < D * M; ++e) x[e] = product[e];
}

// Taylor's factor 1 / n!.
MAGNUSGEN_FUNCTION constexpr double taylor(int n) { return n < 2 ? 1 : taylor(n - 1) / n; }

// Add the terms of degree N to N + 3 of Taylor's series, divided by Y^N, to e.
template <int D, int N, class Number>
MAGNUSGEN_FUNCTION void add_cubic(Number* e, const Number* y, const Number* y2, const Number* y3) {
    using Real = decltype(square(*e));
    constexpr Real c0 = taylor(N), c1 = taylor(N + 1), c2 = taylor(N + 2), c3 = taylor(N + 3);
    for (int n = 0; n < D * D; ++n) e[n] += c1 * y[n] + c2 * y2[n] + c3 * y3[n];
    for (int i = 0; i < D; ++i) e[i * D + i] += c0;
}

// Set the D x M matrix x to exp(y) x. The D x D matrix y is overwritten.
template <int D, int M, class Number, class Term>
MAGNUSGEN_FUNCTION void apply_exponential(Number* x, Term* y) {
    // exp(Y) is exp(Y / 2^s) squared s times. Below a norm of 0.68, Taylor's terms past Y^15 are lost in rounding.
    using Real = decltype(square(*y));
    Real squared_norm = 0;
    for (int e = 0; e < D * D; ++e) squared_norm += square(y[e]);
    int squarings = 0;
    for (; squared_norm > Real(0.68 * 0.68) && squared_norm / 4 < squared_norm; ++squarings) {  // unless infinite
        for (int e = 0; e < D * D; ++e) y[e] *= Real(0.5);
        squared_norm /= 4;
    }
    if (squarings < 20 && (15LL * M << squarings) < (6 + squarings) * D) {  // with few columns, sum the series on x
        for (int piece = 0; piece < 1 << squarings; ++piece) {
            Number power[D * M];
            for (int e = 0; e < D * M; ++e) power[e] = x[e];
            Real factor = 1;
            for (int n = 1; n < 16; ++n) {
                apply<D, M>(power, y);
                add<D * M>(x, factor /= n, power);
            }
        }
        return;
    }
    Term y2[D * D], y3[D * D], y4[D * D], e[D * D] = {};
    multiply<D, D>(y2, y, y);
    multiply<D, D>(y3, y2, y);
    multiply<D, D>(y4, y2, y2);
    add_cubic<D, 12>(e, y, y2, y3);  // Horner's rule in Y^4, after Paterson and Stockmeyer
    apply<D, D>(e, y4);
    add_cubic<D, 8>(e, y, y2, y3);
    apply<D, D>(e, y4);
    add_cubic<D, 4>(e, y, y2, y3);
    apply<D, D>(e, y4);
    add_cubic<D, 0>(e, y, y2, y3);
    for (int s = 0; s < squarings; ++s) apply<D, D>(e, e);
    apply<D, M>(x, e);
}

}  // namespace detail

// Set the TERMS matrices of a step of length h. Each is D x D, as are the drift and the NOISES matrices of diffusion.
template <int D, class Number>
MAGNUSGEN_FUNCTION void brackets(Number* terms, const Number* drift, const Number* diffusion, double h) {
    auto term = [terms](int k) { return terms + k * D * D; };
    for (int e = 0; e < TERMS * D * D; ++e) terms[e] = Number(0);
    detail::add<D * D>(term(0), h, drift);  // C
    detail::add<D * D>(term(1), sqrt(h), diffusion);  // A1
    detail::add_product<D>(term(0), -0.5, term(1), term(1));
    detail::add<D * D>(term(2), sqrt(h), diffusion + 1 * D * D);  // A2
    detail::add_product<D>(term(0), -0.5, term(2), term(2));
    struct Bracket { int k, i, j; };  // term k is the bracket of the terms i and j
    static constexpr Bracket BRACKETS[] = {
        {3, 0, 1},  // [C, A1]
        {4, 0, 2},  // [C, A2]
        {5, 1, 2},  // [A1, A2]
        {6, 0, 3},  // [C, [C, A1]]
        {7, 0, 4},  // [C, [C, A2]]
        {8, 3, 1},  // [[C, A1], A1]
        {9, 0, 5},  // [C, [A1, A2]]
        {10, 4, 1},  // [[C, A2], A1]
        {11, 4, 2},  // [[C, A2], A2]
        {12, 1, 5},  // [A1, [A1, A2]]
        {13, 5, 2},  // [[A1, A2], A2]
    };
    for (const Bracket& b : BRACKETS) {
        detail::add_product<D>(term(b.k), 1, term(b.i), term(b.j));
        detail::add_product<D>(term(b.k), -1, term(b.j), term(b.i));
    }
}

// Set the D x M matrix x to exp(Y) x, where Y is the sum of w[k] terms[k]. It takes about 7 D x D numbers of stack.
template <int D, int M, class Number, class Term, class Real>
MAGNUSGEN_FUNCTION void step(Number* x, const Term* terms, const Real* xi) {
    Real w[TERMS];
    weights(w, xi);
    Term y[D * D] = {};
    for (int k = 0; k < TERMS; ++k) detail::add<D * D>(y, w[k], terms + k * D * D);
    detail::apply_exponential<D, M>(x, y);
}

}  // namespace magnus3_2noises

#undef MAGNUSGEN_FUNCTION
#endif
