// A tall matrix in strips of a few rows, and the two products that the factorisation is made of.
#pragma once

#include <algorithm>
#include <cstring>

#include "lanes.h"

namespace residax {

struct Range {
  Index start, end;
};

template <class T>
class Strips {
 public:
  using V = Vector<T>;
  static constexpr int kRows = 2 * kLanes<T>;

  // One column of one strip.
  struct Cell {
    V low, high;
    T* values() { return reinterpret_cast<T*>(this); }
  };

  void reshape(Index rows, Index columns) {
    rows_ = rows;
    width_ = columns | 1;  // with an even width, the strips of a column would compete for a few sets of the cache
    cells_ = memory_.reserve(count() * width_);
  }

  Index count() const { return divide_up(rows_, kRows); }
  Index rows_in(Index strip) const { return std::min<Index>(kRows, rows_ - strip * kRows); }
  Cell* operator[](Index strip) const { return cells_ + strip * width_; }
  T& at(Index row, Index column) const { return (*this)[row / kRows][column].values()[row % kRows]; }
  void clear() { std::fill_n(cells_, count() * width_, Cell{}); }

  // Writes a cell to its rows of `out`, unless that is not wanted.
  void store(Cell cell, Index strip, T* out) const {
    if (!out) return;
    out += strip * kRows;
    if (rows_in(strip) == kRows) return write(cell.low, out), write(cell.high, out + kLanes<T>);
    for (Index i = 0; i < rows_in(strip); ++i) out[i] = i < kLanes<T> ? cell.low[i] : cell.high[i - kLanes<T>];
  }

  // Adds the product of columns a and b to sums[a - left.start][b], in rows of `right.end` entries. If the two ranges
  // are the same, products below the diagonal may be left out.
  void add_products(Range strips, Range left, Range right, double* sums) const {
    in_blocks<3>(left.start, left.end, [&](auto height, Index a) {
      in_blocks<3>(left.start == right.start ? a : right.start, right.end, [&](auto width, Index b) {
        add_block<height, width>(strips, a, b, sums + (a - left.start) * right.end + b, right.end);
      });
    });
  }

  // Replaces each of `columns` by its column of the product with the upper triangular `step`.
  void transform(Range strips, Range columns, const T* step, Index stride) {
    // From the right, so that each block reads columns that are still unchanged.
    in_blocks<6>(0, columns.end - columns.start, [&](auto width, Index done) {
      transform_block<width>(strips, columns.end - done - width, step, stride);
    });
  }

 private:
  template <int A, int B>
  void add_block(Range strips, Index a, Index b, double* sums, Index stride) const {
    V sum[A * B];
#pragma GCC unroll 9
    for (V& entry : sum) entry = V{};
    for (Index s = strips.start; s < strips.end; ++s) {
      const Cell *left = (*this)[s] + a, *right = (*this)[s] + b;
      add_outer<A, B>(left, right, &Cell::low, sum);
      add_outer<A, B>(left, right, &Cell::high, sum);
    }
#pragma GCC unroll 9
    for (int k = 0; k < A * B; ++k) sums[k / B * stride + k % B] += total<T>(sum[k]);
  }

  template <int A, int B>
  static void add_outer(const Cell* left, const Cell* right, V Cell::* half, V* sum) {
#pragma GCC unroll 9
    for (int k = 0; k < A * B; ++k) sum[k] += in_register(left[k / B].*half) * in_register(right[k % B].*half);
  }

  template <int N>
  void transform_block(Range strips, Index first, const T* step, Index stride) {
    for (Index s = strips.start; s < strips.end; ++s) {
      Cell* cells = (*this)[s];
      V low[N], high[N];
      const auto add = [&](Index k, int from) {
        const V x = cells[k].low, y = cells[k].high;
        for (int j = from; j < N; ++j) {
          low[j] += x * step[k * stride + first + j];
          high[j] += y * step[k * stride + first + j];
        }
      };
      // A column's own values come first and the constant next, so that a large mean comes off exactly.
      for (int j = 0; j < N; ++j) {
        low[j] = cells[first + j].low * step[(first + j) * (stride + 1)];
        high[j] = cells[first + j].high * step[(first + j) * (stride + 1)];
      }
      for (Index k = 0; k < first; ++k) add(k, 0);
#pragma GCC unroll 6
      for (int j = 1; j < N; ++j) add(first + j - 1, j);
      for (int j = 0; j < N; ++j) cells[first + j] = {low[j], high[j]};
    }
  }

  Scratch<Cell> memory_;
  Cell* cells_ = nullptr;
  Index rows_ = 0, width_ = 0;
};

}  // namespace residax
