// The draws of residax.random, which sampling/ defines and explains. Here only the rejected ones are attempted again.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

#include "draws.h"
#include "elementary.h"
#include "lanes.h"
#include "tails.h"

namespace residax::sampling {

using lanewise::abs, lanewise::exp, lanewise::expm1, lanewise::floor, lanewise::log, lanewise::log1p, lanewise::sin;
using lanewise::all, lanewise::Real, lanewise::sqrt;

enum Purpose : std::uint32_t { kT = 1, kGamma, kBetaFirst, kBetaSecond, kCount, kOrder };

constexpr Index kBlock = 256, kStep = kLanes<double>;
constexpr double kPi = 3.14159265358979323846, kNaN = std::numeric_limits<double>::quiet_NaN();

using Values = double[kBlock];

// Some draws, of one model or of several. Lanes past the last draw have the parameters of earlier ones, or zeros.
struct Block {
  void uniforms(Purpose purpose, std::uint32_t number, double* out) const {
    const Index padded = divide_up(size, kLanes<float>) * kLanes<float>;
    for (Index i = 0; i < padded; ++i) {
      const auto [high, low] = threefry_words(keys[0][i], keys[1][i], (purpose << 16) + number, positions[i]);
      out[i] = high * 0x1p-32 + (low + 0.5) * 0x1p-64;
    }
  }

  // Sets `out` to `f(get)`, where `get(values)` reads a vector.
  template <class F>
  [[gnu::flatten]] void map(double* out, const F& f) const {
    for (Index i = 0; i < size; i += kStep) write(f([i](const double* values) { return read(values + i); }), out + i);
  }

  Index size = 0;
  std::uint32_t keys[2][kBlock]{}, positions[kBlock]{};
  Values a{}, b{};  // the parameters
};

// Fills the places of `out` that hold NaN. `propose(a, b, u)` takes kUniforms vectors, and gives NaN where it rejects.
template <int kUniforms, class F>
void first_accepted(const Block& block, Purpose purpose, int attempts, double* out, const F& propose) {
  Index places[kBlock], left = 0;
  for (Index i = 0; i < block.size; ++i) places[left] = i, left += out[i] != out[i];
  Block rest;
  Values uniforms[kUniforms], found;
  for (int attempt = 0; attempt < attempts && left; ++attempt) {
    const Block& own = left == block.size ? block : rest;
    rest.size = left;
    for (Index k = 0; k < left && &own == &rest; ++k) {
      const Index i = places[k];
      rest.keys[0][k] = block.keys[0][i], rest.keys[1][k] = block.keys[1][i], rest.positions[k] = block.positions[i];
      rest.a[k] = block.a[i], rest.b[k] = block.b[i];
    }
    for (int j = 0; j < kUniforms; ++j) own.uniforms(purpose, kUniforms * attempt + j + 1, uniforms[j]);
    own.map(found, [&](auto get) {
      Real u[kUniforms];
      for (int j = 0; j < kUniforms; ++j) u[j] = get(uniforms[j]);
      return propose(get(own.a), get(own.b), u);
    });
    left = 0;
    for (Index k = 0; k < own.size; ++k) {
      out[places[k]] = found[k];
      places[left] = places[k], left += found[k] != found[k];
    }
  }
}

inline void t(Block& block, double* out) {
  Values radial, angular;
  block.uniforms(kT, 0, radial), block.uniforms(kT, 1, angular);
  block.map(radial, [&](auto get) { return -log(get(radial)); });
  block.map(out, [&](auto get) {
    const Real df = smaller(get(block.a), all(1e100)), x = get(radial) / df, root = exp(x / 2);
    return sqrt(-df * expm1(-2 * x)) * sin(kPi * (get(angular) - 0.5)) * root * root;
  });
}

// Of the parameter `a`. Says whether any draw has an exponent.
inline bool gamma_parts(const Block& block, Purpose purpose, double* draws, double* exponents) {
  const auto shifted = [](Real a) { return (a < 1 ? a + 1 : a) - 1.0 / 3; };
  std::fill_n(draws, kBlock, kNaN);
  first_accepted<3>(block, purpose, 13, draws, [&](Real a, Real, const Real* u) {
    const Real d = shifted(a), z = sqrt(-2 * log(u[0])) * sin(kPi * (u[1] - 0.5)), w = z / (3 * sqrt(d));
    const Real log_ratio = z * z / 2 + d * (3 * (log1p(w) - w) - w * w * (3 + w));
    return ((w > -1) & (log(u[2]) <= log_ratio)) ? d * ((1 + w) * (1 + w) * (1 + w)) : all(kNaN);
  });
  block.map(draws, [&](auto get) { return get(draws) >= 0 ? get(draws) : shifted(get(block.a)); });
  std::fill_n(exponents, kBlock, 0);
  if (std::none_of(block.a, block.a + block.size, [](double a) { return a < 1; })) return false;
  block.uniforms(purpose, 0, exponents);
  block.map(exponents, [&](auto get) { return get(block.a) < 1 ? -log(get(exponents)) : Real{}; });
  return true;
}

inline void gamma(Block& block, double* out) {
  Values exponents;
  if (!gamma_parts(block, kGamma, out, exponents)) return;
  block.map(out, [&](auto get) { return get(out) * exp(-get(exponents) / get(block.a)); });
}

inline void beta(Block& block, double* out) {
  Values draws[2], exponents[2];
  for (const int k : {0, 1}) {
    gamma_parts(block, k ? kBetaSecond : kBetaFirst, draws[k], exponents[k]);
    std::swap(block.a, block.b);
  }
  block.map(out, [&](auto get) {
    const Real a = get(block.a), b = get(block.b), least = smaller(a, b);
    const Real gap = (get(exponents[1]) * (least / b) - get(exponents[0]) * (least / a)) / least;
    const Real factor = exp(-abs(gap));
    const Real first = get(draws[0]) * (gap < 0 ? factor : all(1)),
               second = get(draws[1]) * (gap < 0 ? all(1) : factor);
    return first / 2 / (first / 2 + second / 2);
  });
}

// NaN for a large mean.
inline Real by_inversion(Real u, Real mean, Real p) {
  const Flags<double> small = mean < 32;
  if (!any<double>(small)) return all(kNaN);
  const Real per_failure = 1 / (1 - p);
  Real chance = exp(any<double>(p > 0) ? mean * (p > 0 ? log1p(-p) / p : all(-1)) : -mean), total = chance, count{};
  for (int k = 0; k < 96 && any<double>(small & (total < u));) {
    for (const int end = k + 4; k < end; ++k) {
      chance *= (mean - k * p) * per_failure * (1.0 / (k + 1));
      count = ((total < u) & (chance > 0x1p-53 * total)) ? count + 1 : count, total += chance;
    }
  }
  return small ? count : all(kNaN);
}

inline Real log_height(Real distance, Real mean) {
  const Real count = mean + distance;
  const Real height = distance + 1 - (count + 0.5) * log1p((distance + 1) / mean) - stirling_series(count + 1);
  return count > -0.5 ? height : all(kNaN);
}

inline Real by_rejection(Real mean, Real p, const Real* uniforms) {
  const Real sd = sqrt(mean * (1 - p)), b = 1.15 + 2.53 * sd, a = 0.0248 * b + 0.01 * p - 0.0873, whole = floor(mean);
  const Real u = uniforms[0] - 0.5, edge = 0.5 - abs(u), step = floor((2 * a / edge + b) * u + (mean - whole + 0.5));
  const Real height = uniforms[1] * (1.14 + 1.5 / b) / (a / (edge * edge) + b), distance = step - (mean - whole);
  Real allowed = log_height(distance, mean);
  if (any<double>(p > 0)) {
    const Real n = mean / p;
    allowed += p > 0 ? log_height(-distance, n - mean) + stirling_series(n) : Real{};
  }
  return log(height * sd * std::sqrt(2 * kPi)) <= allowed ? whole + step : all(kNaN);
}

// Of the mean `a` and the chance `b`, which is 0 for a Poisson.
inline void count(Block& block, double* out) {
  block.uniforms(kCount, 0, out);
  block.map(out, [&](auto get) { return by_inversion(get(out), get(block.a), get(block.b)); });
  first_accepted<2>(block, kCount, 24, out, [](Real mean, Real p, const Real* u) { return by_rejection(mean, p, u); });
  block.map(out, [&](auto get) { return get(out) >= 0 ? get(out) : floor(get(block.a)); });
}

inline void binomial(Block& block, double* out) {
  Values n, p;
  std::copy_n(block.a, kBlock, n), std::copy_n(block.b, kBlock, p);
  block.map(block.b, [&](auto get) { return smaller(get(p), 1 - get(p)); });
  block.map(block.a, [&](auto get) { return get(n) * get(block.b); });
  block.map(block.b, [&](auto get) { return get(block.b) < 0x1p-60 ? Real{} : get(block.b); });
  count(block, out);
  block.map(out, [&](auto get) {
    const Real rarer = smaller(get(out), get(n));
    return get(p) > 0.5 ? get(n) - rarer : rarer;
  });
}

// Sorts positions by their random words. Those are uniform, so their first bits nearly give their places.
class Shuffler {
 public:
  explicit Shuffler(Index n) : n_(n), words_(n), sorted_(n) {
    while ((Index{1} << bits_) < 2 * n) ++bits_;
    starts_.resize((Index{1} << bits_) + 1);
  }

  void order(const std::uint32_t* key, const std::uint32_t* positions, std::uint32_t* out) {
    const Index n = n_;
    const int shift = 64 - bits_;
    for (Index i = 0; i < n; ++i) {
      const auto [high, low] = threefry_words(key[0], key[1], kOrder << 16, positions[i]);
      words_[i] = std::uint64_t{high} << 32 | low;
    }
    std::fill(starts_.begin(), starts_.end(), 0);
    for (const std::uint64_t word : words_) ++starts_[(word >> shift) + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    for (Index i = 0; i < n; ++i) {
      const Index place = starts_[words_[i] >> shift]++;
      sorted_[place] = words_[i], out[place] = positions[i];
    }
    for (Index i = 1; i < n; ++i) {
      for (Index k = i; k > 0 && sorted_[k] < sorted_[k - 1]; --k) {
        std::swap(sorted_[k], sorted_[k - 1]), std::swap(out[k], out[k - 1]);
      }
    }
  }

 private:
  Index n_;
  int bits_ = 1;
  std::vector<std::uint64_t> words_, sorted_;
  std::vector<std::uint32_t> starts_;
};

}  // namespace residax::sampling
