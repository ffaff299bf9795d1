// Sorts a few rows at once, one in each lane of a vector. A sorting network has no branch to mispredict.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "lanes.h"

namespace residax {

// Up to three layers of a bitonic network, on N values at a time, in each block of `size` that starts below n. With
// kMirrored, the first layer pairs each value with its mirror image, which merges two ascending halves.
template <int N, bool kMirrored, class V>
void exchange(V* values, Index n, Index size) {
  const Index stride = size / N;
  for (V* block = values; block < values + n; block += size) {
    for (Index i = 0; i < stride; ++i) {
      const auto at = [&](int k) -> V& { return block[k * stride + (kMirrored && 2 * k >= N ? stride - 1 - i : i)]; };
      V v[N];
      for (int k = 0; k < N; ++k) v[k] = at(k);
#pragma GCC unroll 3
      for (int gap = N / 2; gap > 0; gap /= 2) {
#pragma GCC unroll 8
        for (int k = 0; k < N; ++k) {
          if (k & gap) continue;
          const int other = kMirrored && 2 * gap == N ? N - 1 - k : k + gap;
          const V a = v[k], b = v[other];
          v[k] = a < b ? a : b, v[other] = b < a ? a : b;
        }
      }
      for (int k = 0; k < N; ++k) at(k) = v[k];
    }
  }
}

template <bool kMirrored, class V>
void merge(V* values, Index n, Index size) {
  if (size == 2) exchange<2, kMirrored>(values, n, size);
  if (size == 4) exchange<4, kMirrored>(values, n, size);
  if (size >= 8) exchange<8, kMirrored>(values, n, size);
  if (size > 8) merge<false>(values, n, size / 8);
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
  const V infinity = V{} + std::numeric_limits<T>::infinity();
  Index padded = 1;
  while (padded < n) padded *= 2;
  V* values = scratch.reserve(padded);
  std::fill(values + n, values + padded, infinity);
  decltype(V{} > 0) numbers{};
  for (Index i = 0; i < n; ++i) {
    V value{};
    for (int lane = 0; lane < kLanes<T>; ++lane) value[lane] = starts[lane][i];
    numbers -= value == value;  // true is -1
    values[i] = value == value ? value : infinity;
  }
  for (Index size = 2; size <= padded; size *= 2) merge<true>(values, n, size);
  for (Index row = 0; row < rows; ++row, out += n) {
    const Index count = numbers[row];
    for (Index i = 0; i < count; ++i) out[i] = values[i][row];
    std::fill(out + count, out + n, std::numeric_limits<T>::quiet_NaN());
  }
}

}  // namespace residax
