// Sorts a few rows at once, one in each lane of a vector. A sorting network has no branch to mispredict.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "lanes.h"

namespace residax {

// Batcher's merge exchange (Knuth, The Art of Computer Programming 3, algorithm 5.2.2M).
template <class V>
void merge_exchange(V* values, Index n) {
  Index top = 1;
  while (2 * top < n) top *= 2;
  for (Index p = top; p > 0; p /= 2) {
    for (Index q = top, r = 0, d = p;; d = q - p, q /= 2, r = p) {
      // i runs through the numbers whose bit p is r.
      for (Index count = 0, i = r; i < n - d; ++count, i = count + (count & -p) + r) {
        const V a = values[i], b = values[i + d];
        values[i] = a < b ? a : b;
        values[i + d] = a < b ? b : a;
      }
      if (q == p) break;
    }
  }
}

// Sorts up to kLanes rows of n values, with NaN last.
template <class T>
void sort_rows(const T* in, T* out, Index rows, Index n, Scratch<Vector<T>>& scratch) {
  using V = Vector<T>;
  if (rows == 1 || n > 100'000) {  // the network would waste its lanes, or leave the cache
    for (Index row = 0; row < rows; ++row, in += n, out += n) {
      T* end = std::copy_if(in, in + n, out, [](T x) { return !std::isnan(x); });
      std::sort(out, end);
      std::fill(end, out + n, std::numeric_limits<T>::quiet_NaN());
    }
    return;
  }
  const T* starts[kLanes<T>];
  for (Index lane = 0; lane < kLanes<T>; ++lane) starts[lane] = in + std::min(lane, rows - 1) * n;
  V* values = scratch.reserve(n);
  decltype(V{} > 0) numbers{};
  for (Index i = 0; i < n; ++i) {
    V value{};
    for (int lane = 0; lane < kLanes<T>; ++lane) value[lane] = starts[lane][i];
    numbers -= value == value;  // true is -1
    values[i] = value == value ? value : V{} + std::numeric_limits<T>::infinity();
  }
  merge_exchange(values, n);
  for (Index row = 0; row < rows; ++row, out += n) {
    const Index count = numbers[row];
    for (Index i = 0; i < count; ++i) out[i] = values[i][row];
    std::fill(out + count, out + n, std::numeric_limits<T>::quiet_NaN());
  }
}

}  // namespace residax
