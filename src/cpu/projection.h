// Splits a few vectors at once by a basis that they share. It follows `regress` in core/span.py.
#pragma once

#include <algorithm>
#include <vector>

#include "lanes.h"

namespace residax {

template <class T>
class Projection {
 public:
  // The basis has p rows of n entries.
  Projection(Index n, Index p) : n_(n), p_(p) {}

  // Each array holds G models in a row. A result that nobody reads is null. As many values as these, from `ahead` on,
  // are fetched meanwhile.
  template <int G>
  void split(const T* basis, const T* values, int rounds, T* effects, T* fitted, T* residuals,
             const T* ahead = nullptr) {
    Prefetch next(ahead, G * n_ * sizeof(T));
    const bool effects_alone = rounds == 1 && !fitted && !residuals;
    if (!residuals) residuals = spare_.reserve(G * n_);
    for (int round = 0; round < rounds; ++round, values = residuals) {
      sums_.assign(G * p_, 0);
      for (Index start = 0; start < n_; start += kShortSum) {
        in_blocks<4>(0, p_, [&](auto height, Index j) {
          add_effects<G, height>(basis, values, j, start, std::min(start + kShortSum, n_), next);
        });
      }
      slopes_.assign(sums_.begin(), sums_.end());
      for (Index k = 0; effects && k < G * p_; ++k) effects[k] = (round ? effects[k] : 0) + slopes_[k];
      if (effects_alone) return;

      if (fitted) {
        subtract<G, true>(basis, values, round ? fitted : nullptr, fitted, residuals);
      } else {
        subtract<G, false>(basis, values, nullptr, nullptr, residuals);
      }
    }
  }

 private:
  using V = Vector<T>;

  template <int G, int H>
  void add_effects(const T* basis, const T* values, Index j, Index i, Index end, Prefetch& ahead) {
    Prefetch next = ahead;  // in registers
    V sum[G * H];
#pragma GCC unroll 12
    for (V& entry : sum) entry = V{};
    for (; i + kLanes<T> <= end; i += kLanes<T>) {
      next.line();
#pragma GCC unroll 12
      for (int k = 0; k < G * H; ++k) {
        sum[k] += in_register(read(basis + (j + k / G) * n_ + i)) * in_register(read(values + k % G * n_ + i));
      }
    }
    ahead = next;
#pragma GCC unroll 12
    for (int k = 0; k < G * H; ++k) sums_[k % G * p_ + j + k / G] += total<T>(sum[k]);
    for (; i < end; ++i) {
      for (int k = 0; k < G * H; ++k)
        sums_[k % G * p_ + j + k / G] += basis[(j + k / G) * n_ + i] * values[k % G * n_ + i];
    }
  }

  // Takes the projections off the values. With kFitted they are written too, on top of any `earlier` ones.
  template <int G, bool kFitted>
  [[gnu::noinline, gnu::flatten]] void subtract(const T* basis, const T* values, const T* earlier, T* fitted,
                                                T* residuals) const {
    const Index n = n_, p = p_;  // members would be read again after each store
    const T* slopes = slopes_.data();
    const auto put = [=](Index at, auto part, auto get, auto set) {
      set(get(values + at) - part, residuals + at);
      if (kFitted) set(earlier ? get(earlier + at) + part : part, fitted + at);
    };
    in_blocks<4>(0, n / kLanes<T>, [=](auto width, Index vector) {
      constexpr int W = width;
      const Index i = vector * kLanes<T>;
      V sum[G * W];
#pragma GCC unroll 12
      for (V& entry : sum) entry = V{};
      for (Index j = 0; j < p; ++j) {
#pragma GCC unroll 12
        for (int k = 0; k < G * W; ++k) {
          sum[k] += slopes[k % G * p + j] * in_register(read(basis + j * n + i + k / G * kLanes<T>));
        }
      }
#pragma GCC unroll 12
      for (int k = 0; k < G * W; ++k) put(k % G * n + i + k / G * kLanes<T>, sum[k], read<T>, write<T>);
    });
    for (Index i = n - n % kLanes<T>; i < n; ++i) {
      for (Index g = 0; g < G; ++g) {
        T part = 0;
        for (Index j = 0; j < p; ++j) part += slopes[g * p + j] * basis[j * n + i];
        put(g * n + i, part, [](const T* from) { return *from; }, [](T value, T* to) { *to = value; });
      }
    }
  }

  const Index n_, p_;
  std::vector<double> sums_;
  std::vector<T> slopes_;
  Scratch<T> spare_;
};

}  // namespace residax
