// The two costly steps of a random draw, written so that the compiler vectorises them.
#pragma once

#include <cmath>
#include <cstdint>

#include "lanes.h"

namespace residax {

struct Words {
  std::uint32_t high, low;
};

// Threefry-2x32 of a counter. Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
[[gnu::always_inline]] inline Words threefry_words(std::uint32_t first_key, std::uint32_t second_key, std::uint32_t x,
                                                   std::uint32_t y) {
  constexpr int kRotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
  const std::uint32_t keys[] = {first_key, second_key, first_key ^ second_key ^ 0x1BD11BDA};
  x += keys[0], y += keys[1];
#pragma GCC unroll 20
  for (int round = 0; round < 20; ++round) {
    x += y;
    y = (y << kRotations[round % 8] | y >> (32 - kRotations[round % 8])) ^ x;
    if (const int group = round / 4 + 1; round % 4 == 3) x += keys[group % 3], y += keys[(group + 1) % 3] + group;
  }
  return {x, y};
}

// Of each counter from 0 to count - 1, as JAX joins its two words.
template <class Word>
void threefry(const std::uint32_t* key, Word* out, std::uint32_t count) {
  const std::uint32_t first = key[0], second = key[1];
  for (std::uint32_t counter = 0; counter < count; ++counter) {
    const auto [x, y] = threefry_words(first, second, 0, counter);
    out[counter] = sizeof(Word) == 8 ? static_cast<Word>(std::uint64_t{x} << 32 | y) : x ^ y;
  }
}

// Wichura's three approximations to the normal quantile (1988, Applied Statistics 37, algorithm AS 241): the
// coefficients of each numerator and denominator, highest power first.
constexpr double kQuantile[3][2][8] = {
    {{2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4, 4.5921953931549871457e4,
      1.3731693765509461125e4, 1.9715909503065514427e3, 1.3314166789178437745e2, 3.3871328727963666080},
     {5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4, 2.1213794301586595867e4,
      5.3941960214247511077e3, 6.8718700749205790830e2, 4.2313330701600911252e1, 1}},
    {{7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1, 1.27045825245236838258,
      3.64784832476320460504, 5.76949722146069140550, 4.63033784615654529590, 1.42343711074968357734},
     {1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2, 1.48103976427480074590e-1,
      6.89767334985100004550e-1, 1.67638483018380384940, 2.05319162663775882187, 1}},
    {{2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3, 2.65321895265761230930e-2,
      2.96560571828504891230e-1, 1.78482653991729133580, 5.46378491116411436990, 6.65790464350110377720},
     {2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5, 7.86869131145613259100e-4,
      1.48753612908506148525e-2, 1.36929880922735805310e-1, 5.99832206555887937690e-1, 1}}};

inline double rational(int region, double r) {
  double above = kQuantile[region][0][0], below = kQuantile[region][1][0];
#pragma GCC unroll 7
  for (int k = 1; k < 8; ++k) above = above * r + kQuantile[region][0][k], below = below * r + kQuantile[region][1][k];
  return above / below * 0.70710678118654752440;
}

// 1 - |x|, as XLA sees it. Some of its releases start from a rounded square, which costs a far tail some digits. A key
// must give the same draw inside an engine and outside it, so we then lose the same ones.
template <class T>
double distance_to_one(T x, bool from_square) {
  if (!from_square) return 1.0 - std::abs(x);
  const volatile T square = x * x;  // not to be fused with the subtraction
  return (1.0 - square) / (1.0 + std::abs(x));
}

template <class T>
void inverse_erf(const T* in, T* out, Index count, bool from_square) {
  constexpr Index kBlock = 256;
  for (; count > 0; count -= kBlock, in += kBlock, out += kBlock) {
    const Index size = count < kBlock ? count : kBlock;
    for (Index i = 0; i < size; ++i) {
      const double q = in[i] * 0.5;
      out[i] = static_cast<T>(q * rational(0, 0.180625 - q * q));
    }
    // One draw in seven is in a tail. Listing those first spares a branch that nothing could predict.
    Index tails[kBlock], found = 0;
    for (Index i = 0; i < size; ++i) tails[found] = i, found += std::abs(in[i]) > 0.85;
    for (Index k = 0; k < found; ++k) {
      const double x = in[tails[k]], r = std::sqrt(-std::log(distance_to_one(in[tails[k]], from_square) / 2));
      const double z = r <= 5 ? rational(1, r - 1.6) : std::isinf(r) ? r : rational(2, r - 5);
      out[tails[k]] = static_cast<T>(std::copysign(z, x));
    }
  }
}

}  // namespace residax
