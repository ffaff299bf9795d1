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

  // A copy of this lives in registers. The members would be read again after each store, which might have changed them.
  struct View {
    Cell* cells;
    Index rows, width;

    Index rows_in(Index strip) const { return std::min<Index>(kRows, rows - strip * kRows); }
    Cell* operator[](Index strip) const { return cells + strip * width; }

    // Writes a cell to its rows of `out`, unless that is not wanted.
    void store(Cell cell, Index strip, T* out) const {
      if (!out) return;
      out += strip * kRows;
      if (rows_in(strip) == kRows) return write(cell.low, out), write(cell.high, out + kLanes<T>);
      store_some(cell.low, cell.high, rows_in(strip), out);
    }
  };

  void reshape(Index rows, Index columns) {
    // With an even width, the strips of a column would compete for a few sets of the cache.
    view_ = {memory_.reserve(divide_up(rows, kRows) * (columns | 1)), rows, columns | 1};
  }

  View view() const { return view_; }
  Index count() const { return divide_up(view_.rows, kRows); }
  Index rows_in(Index strip) const { return view_.rows_in(strip); }
  Cell* operator[](Index strip) const { return view_[strip]; }
  T& at(Index row, Index column) const { return view_[row / kRows][column].values()[row % kRows]; }
  void clear() { std::fill_n(view_.cells, count() * view_.width, Cell{}); }
  void store(Cell cell, Index strip, T* out) const { view_.store(cell, strip, out); }

  // The rows of a whole strip, from a plain column.
  static Cell cell_at(const T* column, Index strip) {
    return {read(column + strip * kRows), read(column + strip * kRows + kLanes<T>)};
  }

  // Adds the product of columns a and b to sums[a - left.start][b], in rows of `right.end` entries. If the two ranges
  // are the same, products below the diagonal may be left out. Memory from `ahead` on is fetched meanwhile.
  void add_products(Range strips, Range left, Range right, double* sums, const T* ahead = nullptr) const {
    Prefetch next(ahead, (strips.end - strips.start) * kRows * right.end * sizeof(T));
    const bool triangle = left.start == right.start;
    in_blocks<3>(left.start, left.end, [&](auto height, Index a) {
      double* row = sums + (a - left.start) * right.end;
      if (triangle) add_block<height, height, true>(strips, a, a, row + a, right.end, next);
      in_blocks<3>(triangle ? a + height : right.start, right.end, [&](auto width, Index b) {
        add_block<height, width, false>(strips, a, b, row + b, right.end, next);
      });
    });
  }

  // Calls `use(strip, first, width, low, high)` with blocks of `columns` of the product with the upper triangular
  // `step`. They come from the right, so that each may replace its own columns.
  template <class F>
  void multiply(Range strips, Range columns, const T* step, Index stride, const F& use) const {
    in_blocks<6>(0, columns.end - columns.start, [&](auto width, Index done) {
      multiply_block(strips, columns.end - done - width, width, step, stride, use);
    });
  }

  void transform(Range strips, Range columns, const T* step, Index stride) {
    multiply(strips, columns, step, stride,
             [rows = view_](Index s, Index first, auto width, const V* low, const V* high) {
               for (int j = 0; j < width; ++j) rows[s][first + j] = {low[j], high[j]};
             });
  }

 private:
  [[gnu::noinline]] static void store_some(V low, V high, Index count, T* out) {
    for (Index i = 0; i < count; ++i) out[i] = i < kLanes<T> ? low[i] : high[i - kLanes<T>];
  }

  template <int A, int B, bool kTriangle>
  void add_block(Range strips, Index a, Index b, double* sums, Index stride, Prefetch& next) const {
    // A sum waits for its last term, so a small block keeps two of each going.
    constexpr int kSecond = kTriangle || A * B <= 6 ? A * B : 0;
    V sum[A * B + kSecond];
#pragma GCC unroll 18
    for (V& entry : sum) entry = V{};
    for (Index s = strips.start; s < strips.end; ++s) {
      const Cell *left = (*this)[s] + a, *right = kTriangle ? left : (*this)[s] + b;
      next.line();
      add_outer<A, B, kTriangle>(left, right, &Cell::low, sum);
      add_outer<A, B, kTriangle>(left, right, &Cell::high, sum + kSecond);
    }
#pragma GCC unroll 9
    for (int k = 0; k < A * B; ++k) {
      if (!kTriangle || k / B <= k % B)
        sums[k / B * stride + k % B] += total<T>(kSecond ? sum[k] + sum[k + kSecond] : sum[k]);
    }
  }

  template <int A, int B, bool kTriangle>
  static void add_outer(const Cell* left, const Cell* right, V Cell::* half, V* sum) {
#pragma GCC unroll 9
    for (int k = 0; k < A * B; ++k) {
      if (!kTriangle || k / B <= k % B) sum[k] += in_register(left[k / B].*half) * in_register(right[k % B].*half);
    }
  }

  template <int N, class F>
  void multiply_block(Range strips, Index first, std::integral_constant<int, N> width, const T* step, Index stride,
                      const F use) const {
    const View rows = view_;
    for (Index s = strips.start; s < strips.end; ++s) {
      const Cell* cells = rows[s];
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
      use(s, first, width, low, high);
    }
  }

  Scratch<Cell> memory_;
  View view_{};
};

}  // namespace residax
