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
    lower_ = memory_.reserve((p + 2 * kRows) * stride_);
    rows_ = lower_ + p * stride_, results_ = rows_ + kRows * stride_;
    std::fill_n(lower_, p * stride_, 0);
  }

  void set_matrix(const T* upper) {
    for (Index j = 0; j < p_; ++j) {
      for (Index k = j; k < p_; ++k) lower_[k * stride_ + j] = upper[j * p_ + k];
    }
  }

  void multiply(const T* basis, Index first, Index end, T* out) {
    in_blocks<kRows>(first, end, [&](auto height, Index i) {
      for (Index k = 0; k < p_; ++k) std::memcpy(rows_ + k * kRows, basis + k * n_ + i, height * sizeof(T));
      in_blocks<3>(0, stride_ / kLanes<T>, [&](auto width, Index vector) { block<height, width>(vector * kLanes<T>); });
      for (Index row = 0; row < height; ++row) {
        const T* from = results_ + row * stride_;
        T* to = out + (i + row) * p_;
        Index j = 0;
        for (; j + kLanes<T> <= p_; j += kLanes<T>) write(read(from + j), to + j);
        for (int lane = 0; lane < kLanes<T> - 1; ++lane) {
          if (j + lane < p_) to[j + lane] = from[j + lane];
        }
      }
    });
  }

 private:
  static constexpr int kRows = 4;

  template <int H, int W>
  void block(Index j) {
    Vector<T> sum[H * W];
#pragma GCC unroll 12
    for (Vector<T>& entry : sum) entry = Vector<T>{};
    for (Index k = j; k < p_; ++k) {
#pragma GCC unroll 12
      for (int m = 0; m < H * W; ++m) {
        sum[m] += rows_[k * kRows + m / W] * in_register(read(lower_ + k * stride_ + j + m % W * kLanes<T>));
      }
    }
#pragma GCC unroll 12
    for (int m = 0; m < H * W; ++m) write(sum[m], results_ + m / W * stride_ + j + m % W * kLanes<T>);
  }

  const Index n_, p_, stride_;
  Scratch<T> memory_;
  T *lower_, *rows_, *results_;
};

}  // namespace residax
