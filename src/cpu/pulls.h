// The transpose of an upper triangular matrix times a basis, written row by row.
#pragma once

#include <algorithm>

#include "lanes.h"

namespace residax {

template <class T>
class Pulls {
 public:
  // The basis has p rows of n entries.
  Pulls(Index n, Index p) : n_(n), p_(p), stride_(divide_up(p, kLanes<T>) * kLanes<T>) {
    lower_ = memory_.reserve(p * stride_ + kTile * p + kTile * stride_);
    tile_ = lower_ + p * stride_, last_ = tile_ + kTile * p;
    std::fill_n(lower_, p * stride_, 0);
  }

  void set_matrix(const T* upper) {
    for (Index j = 0; j < p_; ++j) {
      for (Index k = j; k < p_; ++k) lower_[k * stride_ + j] = upper[j * p_ + k];
    }
  }

  void multiply(const T* basis, Index first, Index end, T* out) {
    for (Index start = first; start < end; start += kTile) {
      const Index count = std::min(kTile, end - start);
      in_blocks<kRows>(0, count, [&, p = p_, n = n_, tile = tile_](auto height, Index i) {
        for (Index k = 0; k < p; ++k)
          std::memcpy(tile + i * p + k * kRows, basis + k * n + start + i, height * sizeof(T));
      });
      // A row's last vector reaches into the next rows, which are written after it. Past the end there are none.
      const bool spills = (end - start - count) * p_ < stride_ - p_;
      T* to = spills ? last_ : out + start * p_;
      in_blocks<3>(0, stride_ / kLanes<T>, [&](auto width, Index done) {
        const Index j = stride_ - (done + width) * kLanes<T>;
        in_blocks<kRows>(0, count, [&](auto height, Index i) { block<height, width>(i, j, to); });
      });
      if (spills) std::copy_n(last_, count * p_, out + start * p_);
    }
  }

 private:
  static constexpr Index kTile = 32;
  static constexpr int kRows = 4;

  template <int H, int W>
  void block(Index i, Index j, T* out) const {
    const Index p = p_, stride = stride_;
    const T *rows = tile_ + i * p, *lower = lower_ + j;
    Vector<T> sum[H * W];
#pragma GCC unroll 12
    for (Vector<T>& entry : sum) entry = Vector<T>{};
    // Each vector of columns joins in where its part of the triangle starts.
    const auto add = [&](auto width, Index from, Index to) {
      for (Index k = from; k < to; ++k) {
#pragma GCC unroll 12
        for (int m = 0; m < H * W; ++m) {
          if (m % W >= width) continue;
          sum[m] += rows[k * kRows + m / W] * in_register(read(lower + k * stride + m % W * kLanes<T>));
        }
      }
    };
    if constexpr (W > 1) add(std::integral_constant<int, 1>(), j, j + kLanes<T>);
    if constexpr (W > 2) add(std::integral_constant<int, 2>(), j + kLanes<T>, j + 2 * kLanes<T>);
    add(std::integral_constant<int, W>(), j + (W - 1) * kLanes<T>, p);
#pragma GCC unroll 12
    for (int m = 0; m < H * W; ++m) write(sum[m], out + (i + m / W) * p + j + m % W * kLanes<T>);
  }

  const Index n_, p_, stride_;
  Scratch<T> memory_;
  T *lower_, *tile_, *last_;
};

}  // namespace residax
