// The log tail of u = log F, with halved degrees of freedom a and b. It is defined in
// numerics/distributions.py. A CPU loses nothing by a loop of unknown length, so here the fraction does all the work.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

namespace residax {

constexpr double kHalfLogTwoPi = 0.9189385332046727418;

// log Gamma(z) less Stirling's formula, from 10 on, of a number or of a vector.
template <class T>
T stirling_series(T z) {
  const T r = 1 / z;
  T series{};
  for (const double c : {-691.0 / 360360, 1.0 / 1188, -1.0 / 1680, 1.0 / 1260, -1.0 / 360, 1.0 / 12}) {
    series = series * (r * r) + c;
  }
  return series * r;
}

inline double stirling_error(double z) {
  return z < 10 ? std::log(std::tgamma(z)) - (z - 0.5) * std::log(z) + z - kHalfLogTwoPi : stirling_series(z);
}

// x^a y^b / (B(a, b) I_x(a, b)), by Lentz's method.
inline double fraction(double a, double b, double x, double y, double excess) {
  double per_next = 1 / (a + 1), value = a * per_next * (excess + 1), C = value, D = 0;
  for (int k = 1; k < 50'000; ++k) {
    const double per_width = per_next, w = k * ((b - k) * x) * per_width;
    per_next = 1 / (a + (2 * k + 1));
    const double numerator = (a + (k - 1)) * per_width * ((a + b + (k - 1)) * x) * w;
    const double denominator = k + w + (a + k) * per_next * (excess + 1 + k * (1 + y));
    C = denominator + numerator / C, D = 1 / (denominator + numerator * D);
    value *= C * D;
    if (!(std::abs(C * D - 1) > 4 * std::numeric_limits<double>::epsilon())) break;
  }
  return value;
}

// The log density at the mode, which neighbours with the same degrees of freedom share.
inline double log_peak(double a, double b) {
  const double total = a + b, small = std::min(a, b);
  return std::log(small * (1 - small / total)) / 2 - kHalfLogTwoPi + stirling_error(total) - stirling_error(a) -
         stirling_error(b);
}

inline double log_tail(double u, double a, double b, double peak) {
  const bool swap = a > b;
  const double total = a + b, small = std::min(a, b), v = swap ? -u : u, share = small / total;
  const double shift = v < 600 ? std::log1p(share * std::expm1(v)) : v + std::log(share);
  const double log_density = small * v - total * shift + peak;
  const double log_x_ratio = (swap ? 0 : v) - shift, log_y_ratio = (swap ? v : 0) - shift;
  const double x = a / total * std::exp(log_x_ratio), y = b / total * std::exp(log_y_ratio);
  const double excess = a < b ? -a * std::expm1(log_x_ratio) : b * std::expm1(log_y_ratio);
  if (excess > (a - b) / (total + 2)) return std::log1p(-std::exp(log_density) / fraction(a, b, x, y, excess));
  return log_density - std::log(fraction(b, a, y, x, -excess));
}

}  // namespace residax
