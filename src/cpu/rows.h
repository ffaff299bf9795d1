// One model's raw rows, weighted and laid out in strips. It follows `read_rows` in core/fitting.py.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#include "strips.h"
#include "threads.h"

namespace residax {

template <class T>
struct Input {
  const T *X, *y, *weights;
  const bool *mask, *columns;
  const T* floor;  // in place of `columns`: what must be left of each, which is infinite to switch it off
};

// The columns after the design's. The first two are regressed on it, and the third then holds the residuals.
// Until then, the first holds the response less its shift.
enum Extra { kConstant, kResponse, kFitted, kLeverage, kRoot, kExtras, kShifted = kConstant };

template <class T>
class Rows {
 protected:
  using Cell = typename Strips<T>::Cell;
  using V = Vector<T>;
  static constexpr int kRows = Strips<T>::kRows;

  // With `alone`, the model may share its rows between threads.
  Rows(Index n, Index columns, bool alone) : n_(n), all_columns_(columns), alone_(alone) {}

  void choose_columns(const Input<T>& in) {
    columns_.clear();
    for (Index j = 0; j < all_columns_; ++j) {
      if (in.floor ? !std::isinf(in.floor[j]) : in.columns[j]) columns_.push_back(j);
    }
    p_ = static_cast<Index>(columns_.size());
    rows_.reshape(n_, p_ + kExtras);
    missing_ = invalid_ = varies_ = thinned_ = false;
  }

  // Calls `f(tile, sums)` for tiles that fit in cache, and returns the `size` totals. `depth` is the work for each
  // entry. Bands of tiles depend on the shape alone, so the number of threads changes no result.
  template <class F>
  const double* over_tiles(Index size, Index depth, const F& f) {
    const Index strips = rows_.count(), height = std::clamp<Index>(4096 / (p_ + kExtras), 12, 32);
    const Index bands = std::clamp<Index>(std::min(n_ * (p_ + 8) / 50'000, n_ / (8 * p_ + 1)), 1, 64);
    sums_.assign(bands * size + 1, 0);
    const auto run = [&](Index band) {
      const Index end = strips * (band + 1) / bands;
      for (Index s = strips * band / bands; s < end; s += height) {
        f(Range{s, std::min(s + height, end)}, &sums_[band * size]);
      }
    };
    share(alone_ ? std::min(bands, n_ * (p_ + 8) * (depth + 8) / kWorkPerThread) : 1, [&](const auto& next) {
      for (Index band = next(); band < bands; band = next()) run(band);
    });
    for (Index band = 1; band < bands; ++band) {
      for (Index i = 0; i < size; ++i) sums_[i] += sums_[band * size + i];
    }
    return sums_.data();
  }

  // Real columns are off centre, and the first is usually the constant. Taking a rough fit on that one off the others
  // while loading them spares most designs a whole pass.
  void estimate_shifts(const Input<T>& in) {
    shifts_.assign(p_, 0);
    response_shift_ = 0;
    if (p_ < 2 || n_ < 4 * p_) return;
    const Range sample{0, std::min(rows_.count(), divide_up(p_ + 6, kRows))};
    load(in, sample);
    sums_.assign(p_ + 1, 0);
    rows_.add_products(sample, {0, 1}, {0, p_ + 1}, sums_.data());
    if (!(sums_[0] > 0)) return;
    for (Index j = 1; j < p_; ++j) shifts_[j] = static_cast<T>(sums_[j] / sums_[0]);
    response_shift_ = static_cast<T>(sums_[p_] / sums_[0]);
  }

  // Returns the Gram matrix, with the shifted response as one more column. Invalid input leaves no row in use.
  const double* load_all(const Input<T>& in) {
    over_tiles((p_ + 1) * (p_ + 1), p_, [&](Range tile, double* sums) {
      load(in, tile);
      rows_.add_products(tile, {0, p_ + 1}, {0, p_ + 1}, sums, in.X + std::min(n_, tile.end * kRows) * all_columns_);
    });
    if (invalid_) rows_.clear(), std::fill(sums_.begin(), sums_.end(), 0);
    return sums_.data();
  }

  void store_mask(const Input<T>& in, bool* mask) const {
    if (!mask) return;
    if (!thinned_) return void(std::copy_n(in.mask, n_, mask));
    for (Index i = 0; i < n_; ++i) mask[i] = rows_.at(i, p_ + kRoot) > 0;
  }

  // Copies a tile, times the roots of the weights, with zeros in the rows that are not in use.
  void load(const Input<T>& in, Range tile) {
    const Index first = tile.start * kRows, whole = std::min(tile.end, n_ / kRows), count = whole * kRows - first;
    const bool plain = are_ones(in.weights + first, count) && !std::memchr(in.mask + first, 0, count);
    const T constant = p_ ? in.X[columns_[0]] : 0;
    Flags<T> varies{};
    for (Index s = tile.start; s < tile.end; ++s) {
      Cell *cells = rows_[s], *extra = cells + p_;
      const auto each = [](Index i) { return i; };
      const auto or_the_last = [last = rows_.rows_in(s) - 1](Index i) { return std::min(i, last); };
      // This is NaN if a row holds anything but numbers.
      const V zero = s < whole ? copy(in, s, each) : copy(in, s, or_the_last);
      if (p_) varies |= (cells[0].low != constant) | (cells[0].high != constant);
      bool ordinary = s < whole;
      if (ordinary) {
        const Cell y = extra[kResponse] = rows_.cell_at(in.y, s);
        extra[kRoot] = plain ? Cell{V{} + 1, V{} + 1} : rows_.cell_at(in.weights, s);
        ordinary = !any<T>(zero + (y.low + y.high) * 0 != 0) && (plain || !std::memchr(in.mask + s * kRows, 0, kRows));
      }
      if (!ordinary || !plain) {
        if (!ordinary || !take_roots(extra)) read_weights(in, s, total<T>(zero) == 0);
        weigh(cells);
      }
      const Cell y = extra[kResponse], leading = p_ ? cells[0] : Cell{};
      extra[kShifted] = {y.low - response_shift_ * leading.low, y.high - response_shift_ * leading.high};
    }
    if (any<T>(varies)) varies_.store(true, std::memory_order_relaxed);
  }

  static bool are_ones(const T* values, Index count) {
    Flags<T> differ{};
    for (Index i = 0; i < count; i += kLanes<T>) differ |= read(values + i) != 1;
    return !any<T>(differ);
  }

  // One strip of the design, less the shifts. Returns 0 times the sum of each lane.
  template <class Row>
  V copy(const Input<T>& in, Index strip, const Row& row) {
    const Index p = p_, width = all_columns_, *columns = columns_.data();
    const T *rows = in.X + strip * kRows * width, *shifts = shifts_.data();
    Cell* cells = rows_[strip];
    const auto column = [&](Index j) {
      const T* x = rows + columns[j];
      Cell cell{};
      for (int i = 0; i < kLanes<T>; ++i) cell.low[i] = x[row(i) * width], cell.high[i] = x[row(i + kLanes<T>) * width];
      return cell;
    };
    if (!p) return V{};
    const Cell leading = cells[0] = column(0);
    V sum = leading.low + leading.high;
    for (Index j = 1; j < p; ++j) {
      const Cell x = column(j);
      sum += x.low + x.high;
      cells[j] = {x.low - shifts[j] * leading.low, x.high - shifts[j] * leading.high};
    }
    return sum * 0;
  }

  // The quick way, which fails unless every weight is a normal positive number.
  static bool take_roots(Cell* extra) {
    using Limits = std::numeric_limits<T>;
    Cell &roots = extra[kRoot], &y = extra[kResponse];
    const auto faults = [](V w) { return ~((w >= Limits::min()) & (w <= Limits::max())); };
    if (any<T>(faults(roots.low) | faults(roots.high))) return false;
    V low = roots.low, high = roots.high;
    for (int i = 0; i < kLanes<T>; ++i) low[i] = std::sqrt(low[i]), high[i] = std::sqrt(high[i]);
    roots = {low, high}, y = {y.low * low, y.high * high};
    return true;
  }

  void read_weights(const Input<T>& in, Index strip, bool finite) {
    Cell* cells = rows_[strip];
    Cell &roots = cells[p_ + kRoot], &y = cells[p_ + kResponse];
    for (Index i = 0, row = strip * kRows; i < kRows; ++i, ++row) {
      const bool used = row < n_ && is_used(in, row, finite);
      if (!used && row < n_ && in.mask[row]) thinned_.store(true, std::memory_order_relaxed);
      roots.values()[i] = used ? std::sqrt(in.weights[row]) : 0;
      y.values()[i] = used ? in.y[row] * roots.values()[i] : 0;
    }
  }

  void weigh(Cell* cells) const {
    const V low = cells[p_ + kRoot].low, high = cells[p_ + kRoot].high;
    for (Index j = 0; j < p_; ++j)
      cells[j] = {low > 0 ? cells[j].low * low : V{}, high > 0 ? cells[j].high * high : V{}};
  }

  // Whether a row is in use. One that should be and cannot is noted as missing or invalid.
  bool is_used(const Input<T>& in, Index row, bool finite) {
    const T weight = in.weights[row], y = in.y[row];
    if (!in.mask[row]) return false;
    if (finite && weight >= std::numeric_limits<T>::min() && std::isfinite(weight) && std::isfinite(y)) return true;
    std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t> bits;  // a comparison takes a subnormal for 0
    std::memcpy(&bits, &weight, sizeof(T));
    if (bits << 1 == 0) return false;

    const bool negative = std::signbit(weight);
    bool gap = std::isnan(weight) || std::isnan(y) || (!negative && weight < std::numeric_limits<T>::min());
    bool impossible = negative || std::isinf(weight) || std::isinf(y);
    for (Index j = 0; j < p_; ++j) {
      const T x = in.X[row * all_columns_ + columns_[j]];
      gap |= std::isnan(x), impossible |= std::isinf(x);
    }
    if (gap || impossible) (gap ? missing_ : invalid_).store(true, std::memory_order_relaxed);
    return !gap && !impossible;
  }

  const Index n_, all_columns_;
  const bool alone_;
  Index p_ = 0;                 // columns in use
  std::vector<Index> columns_;  // their places
  Strips<T> rows_;
  std::vector<double> sums_;
  std::vector<T> shifts_;  // how much of the first column is taken off each
  T response_shift_ = 0;
  std::atomic<bool> missing_{false}, invalid_{false};
  std::atomic<bool> varies_{false};   // the first column is not a constant
  std::atomic<bool> thinned_{false};  // some row that the mask asks for is not in use
};

}  // namespace residax
