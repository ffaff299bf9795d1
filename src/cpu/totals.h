// The sums and extremes over one model's cases. It follows core/totals.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "lanes.h"
#include "outputs.h"

namespace residax {

// The totals that no response changes.
template <class T>
class DesignTotals {
 public:
  using V = Vector<T>;

  explicit DesignTotals(double noise) : floor_(V{} + static_cast<T>(noise * noise)) {}

  // Returns the reciprocal of the slack.
  V add(V leverage, V slack) {
    most_ = larger(leverage, most_), least_ = smaller(slack, least_);
    least_positive_ = smaller(slack > 0 ? slack : least_positive_, least_positive_);
    return 1 / larger(slack, floor_);
  }

  void store(const TotalsOutput<T>& out) const {
    if (out.most_leverage) *out.most_leverage = largest<T>(most_);
    if (out.least_slack) *out.least_slack = least_slack();
    if (out.least_positive_slack) *out.least_positive_slack = least_positive_slack();
  }

  T least_slack() const { return -largest<T>(-least_); }
  T least_positive_slack() const { return -largest<T>(-least_positive_); }

 private:
  V floor_, most_{}, least_ = V{} + 1, least_positive_ = V{} + 1;
};

template <class T>
struct Cases {
  Vector<T> residuals, leverage, per_slack;
};

template <class T>
struct Totalled {
  T sse, most_taken;
};

template <class T, bool kPlace, class F>
[[gnu::always_inline]] inline Totalled<T> total_cases(Index n, const TotalsOutput<T>& out, const F& cases) {
  using V = Vector<T>;
  double sse = 0, press = 0;
  V movement{}, taken{};
  Flags<T> places{}, row{};
  for (int lane = 0; lane < kLanes<T>; ++lane) row[lane] = lane;
  for (Index start = 0; start < n; start += kShortSum) {
    V squares{}, errors{};
    in_vectors<T>(start, std::min(start + kShortSum, n), [&](auto get) {
      const auto [e, h, per_slack] = cases(get);
      const V d = e * per_slack, moved = d * (d * h);
      squares += e * e, errors += d * d;
      if (kPlace) places = moved > movement ? row : places, row += kLanes<T>;
      movement = larger(moved, movement), taken = larger(e * d, taken);
    });
    sse += total<T>(squares), press += total<T>(errors);
  }
  const Totalled<T> found{static_cast<T>(sse), largest<T>(taken)};
  const T most = largest<T>(movement);
  put(static_cast<T>(press), out.press), put(most, out.most_movement);
  put(found.most_taken, out.most_taken), put(found.sse - found.most_taken, out.least_left);
  for (Index lane = 0, first = n; kPlace && lane < kLanes<T>; ++lane) {
    if (movement[lane] == most) first = std::min<Index>(first, places[lane]);
    *out.most_influential = static_cast<std::int32_t>(first);
  }
  return found;
}

// `cases(get)` gives a vector of them at a time. What a deletion leaves is by the textbook's formula.
template <class T, class F>
[[gnu::always_inline]] inline Totalled<T> total_cases(Index n, const TotalsOutput<T>& out, const F& cases) {
  return out.most_influential ? total_cases<T, true>(n, out, cases) : total_cases<T, false>(n, out, cases);
}

// For a model with a design of its own. `pair(get)` gives its residuals and leverages. Returns the sum of squares.
template <class T, class F>
[[gnu::noinline]] T total_model(Index n, double noise, const TotalsOutput<T>& out, const F pair) {
  DesignTotals<T> design(noise);
  const Totalled<T> found = total_cases<T>(n, out, [&](auto get) {
    const auto [e, h] = pair(get);
    return Cases<T>{e, h, design.add(h, 1 - h)};
  });
  design.store(out);
  return found.sse;
}

// For many responses on one design, which is divided by once.
template <class T>
class SharedTotals {
 public:
  SharedTotals(Index n, double noise) : n_(n), noise_(noise), design_(noise) {}

  // Without `slack` it is 1 - h.
  void set_design(const T* leverage, const T* slack = nullptr) {
    DesignTotals<T> design(noise_);
    T* next = per_slack_ = memory_.reserve(n_ + kLanes<T>);
    in_vectors<T>(0, n_, [&](auto get) {
      write(design.add(get(leverage), slack ? get(slack, 1) : 1 - get(leverage)), next), next += kLanes<T>;
    });
    leverage_ = leverage, design_ = design;
  }

  const DesignTotals<T>& design() const { return design_; }

  Totalled<T> store(const T* residuals, const TotalsOutput<T>& out) const {
    design_.store(out);
    return total_cases<T>(n_, out, [residuals, h = leverage_, per_slack = per_slack_](auto get) {
      return Cases<T>{get(residuals), get(h), get(per_slack)};
    });
  }

 private:
  const Index n_;
  const double noise_;
  DesignTotals<T> design_;
  const T* leverage_ = nullptr;
  T* per_slack_ = nullptr;
  Scratch<T> memory_;
};

// For a model whose deletions may be repaired. It is lent the arrays that its totals need and nobody else reads.
template <class T>
class Lender {
 public:
  Lender(Index n, double noise) : n_(n), noise_(noise) {}

  template <class F>
  void with_totals(Output<T> out, const F& solve) {
    const TotalsOutput<T>& totals = out.totals;
    if (!totals.needs_residuals() && !totals.needs_design()) return solve(out);
    const T *h = lend(out.leverage, 0), *slack = lend(out.slack, 1), *e = lend(out.residuals, 2);
    const T* left = totals.least_left ? lend(out.deleted_sse, 3) : nullptr;
    solve(out);
    DesignTotals<T> design(noise_);
    total_cases<T>(n_, totals, [&](auto get) { return Cases<T>{get(e), get(h), design.add(get(h), get(slack, 1))}; });
    design.store(totals);
    if (!left) return;
    Vector<T> least = Vector<T>{} + left[0];
    in_vectors<T>(0, n_, [&](auto get) { least = smaller(get(left, left[0]), least); });
    *totals.least_left = -largest<T>(-least);
  }

 private:
  T* lend(T*& array, int number) { return array = array ? array : spare_[number].reserve(n_); }

  const Index n_;
  const double noise_;
  Scratch<T> spare_[4];
};

}  // namespace residax
