// A program of one's own on an emitted header: when does a noisy oscillator first lose half of its energy?
//
// It needs magnus4.h, which `magnusgen derive --order 4` writes:
//
//     g++ -std=c++17 -O2 -Igenerated examples/own_loop.cpp -o own_loop && ./own_loop

#include <cstdio>
#include <random>

#include "magnus4.h"

int main() {
    const double drift[] = {0, 1, -1, -0.2};  // dx = v dt, and dv = -(x + 0.2 v) dt + 0.3 x dW
    const double diffusion[] = {0, 0, 0.3, 0};
    const double h = 0.05;
    const int n_paths = 20000;

    double terms[magnus4::TERMS * 2 * 2];
    magnus4::brackets<2>(terms, drift, diffusion, h);

    std::mt19937_64 rng(1);
    std::normal_distribution<double> gaussian;
    double sum = 0, squares = 0;
    for (int path = 0; path < n_paths; ++path) {
        double x[] = {1, 0}, xi[magnus4::GAUSSIANS], time = 0;
        for (; x[0] * x[0] + x[1] * x[1] > 0.5; time += h) {  // each path stops at a time of its own
            for (double& z : xi) z = gaussian(rng);
            magnus4::step<2, 1>(x, terms, xi);
        }
        sum += time;
        squares += time * time;
    }
    const double mean = sum / n_paths;
    std::printf("%.2f +- %.2f\n", mean, sqrt((squares / n_paths - mean * mean) / n_paths));
}
