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

  // Each array holds G models in a row. A result that nobody reads is null.
  template <int G>
  void split(const T* basis, const T* values, int rounds, T* effects, T* fitted, T* residuals) {
    const bool effects_alone = rounds == 1 && !fitted && !residuals;
    if (!residuals) residuals = spare_.reserve(G * n_);
    for (int round = 0; round < rounds; ++round, values = residuals) {
      sums_.assign(G * p_, 0);
      for (Index start = 0; start < n_; start += kBlock) {
        in_blocks<4>(0, p_, [&](auto height, Index j) {
          add_effects<G, height>(basis, values, j, start, std::min(start + kBlock, n_));
        });
      }
      slopes_.assign(sums_.begin(), sums_.end());
      for (Index k = 0; effects && k < G * p_; ++k) effects[k] = (round ? effects[k] : 0) + slopes_[k];
      if (effects_alone) return;

      const auto put = [&](Index at, auto part, auto get, auto set) {
        set(get(values + at) - part, residuals + at);
        if (fitted) set(round ? get(fitted + at) + part : part, fitted + at);
      };
      in_blocks<3>(0, n_ / kLanes<T>, [&](auto width, Index vector) {
        combine<G, width>(basis, vector * kLanes<T>, [&](Index at, V part) { put(at, part, read<T>, write<T>); });
      });
      for (Index i = n_ - n_ % kLanes<T>; i < n_; ++i) {
        for (Index g = 0; g < G; ++g) {
          T part = 0;
          for (Index j = 0; j < p_; ++j) part += slopes_[g * p_ + j] * basis[j * n_ + i];
          put(g * n_ + i, part, [](const T* from) { return *from; }, [](T value, T* to) { *to = value; });
        }
      }
    }
  }

 private:
  using V = Vector<T>;
  static constexpr Index kBlock = 1024;  // rows that stay in cache, and whose sum loses little

  template <int G, int H>
  void add_effects(const T* basis, const T* values, Index j, Index i, Index end) {
    V sum[G * H];
#pragma GCC unroll 12
    for (V& entry : sum) entry = V{};
    for (; i + kLanes<T> <= end; i += kLanes<T>) {
#pragma GCC unroll 12
      for (int k = 0; k < G * H; ++k) {
        sum[k] += in_register(read(basis + (j + k / G) * n_ + i)) * in_register(read(values + k % G * n_ + i));
      }
    }
#pragma GCC unroll 12
    for (int k = 0; k < G * H; ++k) sums_[k % G * p_ + j + k / G] += total<T>(sum[k]);
    for (; i < end; ++i) {
      for (int k = 0; k < G * H; ++k)
        sums_[k % G * p_ + j + k / G] += basis[(j + k / G) * n_ + i] * values[k % G * n_ + i];
    }
  }

  template <int G, int W, class F>
  void combine(const T* basis, Index i, const F& put) const {
    V sum[G * W];
#pragma GCC unroll 9
    for (V& entry : sum) entry = V{};
    for (Index j = 0; j < p_; ++j) {
#pragma GCC unroll 9
      for (int k = 0; k < G * W; ++k) {
        sum[k] += slopes_[k / W * p_ + j] * in_register(read(basis + j * n_ + i + k % W * kLanes<T>));
      }
    }
#pragma GCC unroll 9
    for (int k = 0; k < G * W; ++k) put(k / W * n_ + i + k % W * kLanes<T>, sum[k]);
  }

  const Index n_, p_;
  std::vector<double> sums_;
  std::vector<T> slopes_;
  Scratch<T> spare_;
};

}  // namespace residax
