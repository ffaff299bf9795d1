// A weighted fit on an orthonormal basis, from the normal equations. It follows `reweighted` in core/reweighting.py.
#pragma once

#include <algorithm>
#include <vector>

#include "passes.h"
#include "strips.h"

namespace residax {

template <class T>
class Reweighting {
 public:
  // The basis has p rows of n entries.
  Reweighting(Index n, Index p, const Tolerances& tolerances) : n_(n), p_(p), tolerances_(tolerances) {}

  // A result that nobody reads is null.
  void fit(const T* basis, const T* roots, const T* values, T* fitted, bool* kept) {
    sums_.assign((p_ + 1) * (p_ + 1), 0);
    for (Index start = 0; start < n_; start += kTile) add_tile(basis, roots, values, start);
    solve();
    if (kept) std::copy_n(passes_.kept.begin(), p_, kept);
    for (Index start = 0; fitted && start < n_; start += kTile) {
      const Index end = std::min(start + kTile, n_);
      std::fill(fitted + start, fitted + end, 0);
      for (Index j = 0; j < p_; ++j) {
        const T slope = slopes_[j], *column = basis + j * n_;
        for (Index i = start; i < end; ++i) fitted[i] += slope * column[i];
      }
    }
  }

 private:
  using Cell = typename Strips<T>::Cell;
  static constexpr Index kRows = Strips<T>::kRows, kTile = 32 * kRows;

  Cell cell_at(const T* column, Index row) const {
    if (row + kRows <= n_) return Strips<T>::cell_at(column + row, 0);
    Cell last{};
    std::copy(column + row, column + n_, last.values());
    return last;
  }

  void add_tile(const T* basis, const T* roots, const T* values, Index start) {
    tile_.reshape(std::min(kTile, n_ - start), p_ + 1);
    for (Index s = 0, row = start; s < tile_.count(); ++s, row += kRows) {
      const Cell root = cell_at(roots, row);
      for (Index j = 0; j <= p_; ++j) {
        const Cell x = cell_at(j < p_ ? basis + j * n_ : values, row);
        tile_[s][j] = {x.low * root.low, x.high * root.high};
      }
    }
    tile_.add_products({0, tile_.count()}, {0, p_ + 1}, {0, p_ + 1}, sums_.data());
  }

  void solve() {
    gram_.resize(p_ * p_);
    T largest = 0;
    for (Index i = 0; i < p_; ++i) {
      std::copy_n(&sums_[i * (p_ + 1)], p_, &gram_[i * p_]);
      largest = std::max(largest, gram_[i * (p_ + 1)]);
    }
    passes_.floor.assign(p_, root<T>(tolerances_.cancellation * largest));
    passes_.start(0, tolerances_);
    passes_.sweep_once(gram_.data());
    slopes_.assign(p_, 0);
    for (Index j = 0; j < p_; ++j) {
      const T* column = passes_.step + j;
      double effect = 0;
      for (Index i = 0; i <= j; ++i) effect += column[i * passes_.stride] * sums_[i * (p_ + 1) + p_];
      for (Index i = 0; i <= j; ++i) slopes_[i] += static_cast<T>(column[i * passes_.stride] * effect);
    }
  }

  const Index n_, p_;
  const Tolerances tolerances_;
  Strips<T> tile_;
  Passes<T> passes_;
  std::vector<double> sums_;
  std::vector<T> gram_, slopes_;
};

}  // namespace residax
