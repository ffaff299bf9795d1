// Elementary functions of a whole vector, to a few units in the last place. The C library takes one number at a time.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "lanes.h"

namespace residax::lanewise {

using Real = Vector<double>;
using Bits = Vector<std::uint64_t>;

constexpr double kLogTwoHigh = 0x1.62e42feep-1, kLogTwoLow = 0x1.a39ef35793c76p-33;  // whole multiples are exact
constexpr double kRounder = 0x1.8p52;  // a sum with this has the nearest whole number in its last bits

inline Real all(double value) { return value - Real{}; }

inline Real abs(Real x) { return larger(x, -x); }

inline Real sqrt(Real x) {
  for (int lane = 0; lane < kLanes<double>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

inline Real floor(Real x) {
  const Real shift = x < 0 ? all(-0x1p52) : all(0x1p52), nearest = abs(x) < 0x1p52 ? x + shift - shift : x;
  return nearest > x ? nearest - 1 : nearest;
}

// For a positive number that is not subnormal. It is 2^e m with m near 1, and log m is 2 atanh((m - 1) / (m + 1)).
inline Real log(Real x) {
  constexpr std::uint64_t kOne = 0x3FF0000000000000, kRootOfHalf = 0x3FE6A09E667F3BCD, kTwoToThe52 = 0x4330000000000000;
  const Bits biased = (reinterpret_cast<Bits>(x) + (kOne - kRootOfHalf)) >> 52;
  const Real m = reinterpret_cast<Real>(reinterpret_cast<Bits>(x) + kOne - (biased << 52));
  const Real e = reinterpret_cast<Real>(biased | kTwoToThe52) - (0x1p52 + 1023), s = (m - 1) / (m + 1);
  Real series = all(2.0 / 21);
#pragma GCC unroll 9
  for (int k = 19; k > 1; k -= 2) series = series * (s * s) + 2.0 / k;
  return e * kLogTwoHigh + (2 * s + (s * (s * s) * series + e * kLogTwoLow));
}

inline Real log1p(Real x) {
  const Real sum = 1 + x;
  return log(sum) + (x - (sum - 1)) / sum;
}

// e^x is 2^k (1 + rest).
struct Power {
  explicit Power(Real x) {
    x = larger(smaller(x, all(800)), all(-800));
    k = x * (1 / (kLogTwoHigh + kLogTwoLow)) + kRounder - kRounder;
    const Real r = x - k * kLogTwoHigh - k * kLogTwoLow;
    Real series = all(1);
#pragma GCC unroll 12
    for (int power = 13; power > 1; --power) series = 1 + series * (r * (1.0 / power));
    rest = r * series;
  }
  Real k, rest;
};

inline Real two_to_the(Real k) { return reinterpret_cast<Real>(reinterpret_cast<Bits>(k + (kRounder + 1023)) << 52); }

// In two steps, so that it overflows and underflows where it should.
inline Real exp(Real x) {
  const Power power(x);
  const Real half = power.k / 2 + kRounder - kRounder;
  return (1 + power.rest) * two_to_the(half) * two_to_the(power.k - half);
}

// For x <= 0.
inline Real expm1(Real x) {
  const Power power(larger(x, all(-50)));
  const Real scale = two_to_the(power.k);
  return scale * power.rest + (scale - 1);
}

// For an angle of at most a quarter turn either way.
inline Real sin(Real x) {
  Real series = all(1);
#pragma GCC unroll 10
  for (int power = 21; power > 1; power -= 2) series = 1 - series * (x * x * (1.0 / (power * (power - 1))));
  return x * series;
}

}  // namespace residax::lanewise
