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
    if (fitted) combine(basis, fitted);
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
    const Index n = n_, p = p_;  // members would be read again after each store
    tile_.reshape(std::min(kTile, n_ - start), p_ + 1);
    for (Index s = 0, row = start; s < tile_.count(); ++s, row += kRows) {
      const Cell root = cell_at(roots, row);
      const auto weighed = [root](Cell x) { return Cell{x.low * root.low, x.high * root.high}; };
      Cell* cells = tile_[s];
      if (row + kRows <= n) {
        for (Index j = 0; j < p; ++j) cells[j] = weighed(Strips<T>::cell_at(basis + j * n + row, 0));
      } else {
        for (Index j = 0; j < p; ++j) cells[j] = weighed(cell_at(basis + j * n, row));
      }
      cells[p] = weighed(cell_at(values, row));
    }
    tile_.add_products({0, tile_.count()}, {0, p_ + 1}, {0, p_ + 1}, sums_.data());
  }

  void combine(const T* basis, T* fitted) const {
    const Index n = n_, p = p_;
    const T* slopes = slopes_.data();
    in_blocks<8>(0, n / kLanes<T>, [=](auto width, Index vector) {
      const Index i = vector * kLanes<T>;
      Vector<T> sum[8]{};
      for (Index j = 0; j < p; ++j) {
        for (int k = 0; k < width; ++k) sum[k] += slopes[j] * read(basis + j * n + i + k * kLanes<T>);
      }
      for (int k = 0; k < width; ++k) write(sum[k], fitted + i + k * kLanes<T>);
    });
    for (Index i = n - n % kLanes<T>; i < n; ++i) {
      fitted[i] = 0;
      for (Index j = 0; j < p; ++j) fitted[i] += slopes[j] * basis[j * n + i];
    }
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
