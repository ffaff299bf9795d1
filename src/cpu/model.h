// One model's factorisation, fit and deletions. It follows core/fitting.py and core/deletion.py.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <vector>

#include "easy.h"

namespace residax {

// y less the products of p coefficients with `x(j)`. The rounding error of every product and sum is added back (Ogita,
// Rump and Oishi, 2005).
template <class T, class F>
T exact_residual(T y, const T* coef, Index p, const F& x) {
  double sum = y, lost = 0;
  for (Index j = 0; j < p; ++j) {
    const double a = -coef[j], b = x(j);
    const double product = std::fma(a, b, 0.0);  // a plain product could be fused into the sum
    const double next = sum + product, part = next - sum;
    lost += std::fma(a, b, -product) + ((sum - (next - part)) + (product - part));
    sum = next;
  }
  return static_cast<T>(sum + lost);
}

template <class T>
class Model : Easy<T> {
 public:
  static constexpr T kIllConditioned = 300;

  Model(Index n, Index columns, const Tolerances& tolerances, bool alone) : Easy<T>(n, columns, tolerances, alone) {}

  void solve(const Input<T>& in, const Output<T>& out) {
    start(in);
    this->estimate_shifts(in);
    const double* sums = this->load_all(in);
    if (!passes_.accept_shifts(shifts_, sums, p_ + 1)) {
      shifts_.assign(p_, 0);
      sums = this->load_all(in);
    }
    bool last = passes_.advance(sums, p_ + 1);
    const bool easy = last && this->attempt(in, out, sums);
    while (!last) {
      sums = over_tiles(p_ * p_, p_, [&](Range tile, double* sums) {
        transform(tile, {0, p_});
        rows_.add_products(tile, {0, p_}, {0, p_}, sums);
      });
      last = passes_.advance(sums, p_);
    }
    put<bool>(missing_, out.missing), put<bool>(invalid_, out.invalid);
    this->store_mask(in, out.mask);
    store_span(out.span);
    if (easy) {
      if (out.coef && is_ill_conditioned()) over_tiles(0, p_, [&](Range tile, double*) { transform(tile, {0, p_}); });
      store_effects(in, out);
    } else {
      sums = last_pass(out);
      if (out.needs_response()) finish(in, out, sums);
    }
  }

  // Of the design that was solved last.
  T condition() const { return passes_.condition(); }

 private:
  using Easy<T>::n_, Easy<T>::p_, Easy<T>::all_columns_, Easy<T>::columns_, Easy<T>::rows_, Easy<T>::shifts_;
  using Easy<T>::missing_, Easy<T>::invalid_, Easy<T>::over_tiles;
  using Easy<T>::tolerances_, Easy<T>::passes_, Easy<T>::effects_, Easy<T>::is_rounding_error;
  using Cell = typename Strips<T>::Cell;
  using V = Vector<T>;
  static constexpr int kRows = Strips<T>::kRows;

  void start(const Input<T>& in) {
    this->choose_columns(in);
    passes_.floor.clear();
    for (const Index j : columns_) passes_.floor.push_back(in.floor ? in.floor[j] : 0);
    passes_.start(kFitted + 1, tolerances_);
    effects_.resize(2 * p_);
  }

  void transform(Range tile, Range columns) { rows_.transform(tile, columns, passes_.step, passes_.stride); }

  // Leaves the basis in place of the design. Returns its products with the constant and the response.
  const double* last_pass(const Output<T>& out) {
    return over_tiles(2 * (p_ + 2), p_, [&](Range tile, double* sums) {
      transform(tile, {0, p_});
      for (Index s = tile.start; s < tile.end; ++s) {
        Cell *cells = rows_[s], *extra = cells + p_, h{};
        for (Index j = 0; j < p_; ++j) h.low += cells[j].low * cells[j].low, h.high += cells[j].high * cells[j].high;
        extra[kConstant] = extra[kRoot], extra[kFitted] = Cell{}, extra[kLeverage] = h;
        rows_.store(h, s, out.leverage);
      }
      for (Index j = 0; out.span.basis && j < p_; ++j) {
        for (Index s = tile.start; s < tile.end; ++s) rows_.store(rows_[s][j], s, out.span.basis + columns_[j] * n_);
      }
      if (out.needs_response()) add_effects(tile, sums);
    });
  }

  void add_effects(Range tile, double* sums) const { rows_.add_products(tile, {p_, p_ + 2}, {0, p_ + 2}, sums); }

  // Writes a value for each column in use to its place among all the columns.
  template <class From, class To>
  void spread(const From* values, To* out) const {
    if (!out) return;
    std::fill_n(out, all_columns_, To{});
    for (Index j = 0; j < p_; ++j) out[columns_[j]] = values[j];
  }

  void store_span(const SpanOutput<T>& out) const {
    put(passes_.converged, out.converged);
    spread(passes_.norms.data(), out.norms);
    spread(passes_.kept.data(), out.kept), spread(passes_.estimable.data(), out.estimable);
    for (Index j = 0, k = 0; out.basis && j < all_columns_; ++j) {
      const bool in_use = k < p_ && columns_[k] == j;
      if (!in_use) std::fill_n(out.basis + j * n_, n_, 0);
      k += in_use;
    }
    if (!out.inverse) return;
    std::fill_n(out.inverse, all_columns_ * all_columns_, 0);
    for (Index i = 0; i < p_; ++i)
      spread(passes_.inverse + i * passes_.stride, out.inverse + columns_[i] * all_columns_);
  }

  // Takes their projections off the first two extra columns, given their products with the basis. A second round
  // removes the first one's rounding error. Returns the new products.
  const double* regress(const double* sums, bool with_residuals, bool with_fitted) {
    T* step = passes_.step;
    const Index stride = passes_.stride;
    std::fill(effects_.begin(), effects_.end(), 0);
    for (int round = 0; round < 2; ++round) {
      for (Index c : {kConstant, kResponse}) {
        step[(p_ + c) * (stride + 1)] = 1;
        for (Index j = 0; j < p_; ++j) {
          step[j * stride + p_ + c] = static_cast<T>(-sums[c * (p_ + 2) + j]);
          effects_[c * p_ + j] -= step[j * stride + p_ + c];
        }
      }
      if (round && !with_residuals) break;
      for (Index j = 0; j < p_; ++j) step[j * stride + p_ + kFitted] = effects_[p_ + j];
      sums = over_tiles(2 * (p_ + 2), 2, [&](Range tile, double* sums) {
        transform(tile, {p_, p_ + 2 + (with_fitted && round)});
        rows_.add_products(tile, {p_, p_ + 2}, {round ? p_ : 0, p_ + 2}, sums);
      });
    }
    return sums;
  }

  T sum_of_squares(const double* sums, Extra column) const { return static_cast<T>(sums[column * (p_ + 3) + p_]); }

  void finish(const Input<T>& in, const Output<T>& out, const double* sums) {
    sums = regress(sums, out.needs_residuals(), out.fitted);
    if (!out.needs_residuals()) return store_effects(in, out);

    const bool perfect = is_rounding_error(sum_of_squares(sums, kResponse));
    const T sse = perfect ? 0 : sum_of_squares(sums, kResponse);
    put(sse, out.sse), put(sum_of_squares(sums, kConstant), out.constant_sse);

    const T limit = static_cast<T>(1 - tolerances_.cancellation), per_sse = 1 / positive(sse);
    std::atomic<bool> cancels{false};
    over_tiles(0, 0, [&](Range tile, double*) {
      Flags<T> beyond{};
      const auto downdate = [&](V h, V e) {
        beyond |= h + e * e * per_sse > limit;
        return sse - e * e / (h < 1 ? 1 - h : V{} + 1);
      };
      for (Index s = tile.start; s < tile.end; ++s) {
        Cell* extra = rows_[s] + p_;
        rows_.store(extra[kFitted], s, out.fitted);
        const Cell h = extra[kLeverage], e = extra[kFitted] = perfect ? Cell{} : extra[kResponse];
        rows_.store(e, s, out.residuals);
        rows_.store({1 - h.low, 1 - h.high}, s, out.slack);
        rows_.store({downdate(h.low, e.low), downdate(h.high, e.high)}, s, out.deleted_sse);
      }
      if (any<T>(beyond)) cancels = true;
    });

    store_effects(in, out);

    // These leverages add up to at most p + 1, unless the factorisation failed.
    Index allowed = static_cast<Index>(std::ceil((all_columns_ + 1) / limit));
    for (Index i = 0; cancels && out.needs_deletion() && i < n_; ++i) {
      const T h = rows_.at(i, p_ + kLeverage), e = rows_.at(i, p_ + kFitted);
      if (h > 1) put<T>(1, out.leverage, i);
      if (allowed && h + e * e * per_sse > limit) repair(in, out, i), --allowed;
    }
  }

  bool is_ill_conditioned() const { return passes_.condition() > kIllConditioned; }

  // An ill-conditioned design's coefficients are sums that cancel, so they get one correction from the raw rows.
  void store_effects(const Input<T>& in, const Output<T>& out) {
    spread(effects_.data(), out.constant), spread(effects_.data() + p_, out.effects);
    if (!out.coef) return;
    coef_.assign(p_, 0);
    passes_.add_coefficients(effects_.data() + p_, coef_.data());
    if (is_ill_conditioned()) {
      const double* sums = over_tiles(2 * (p_ + 2), 16, [&](Range tile, double* sums) {
        for (Index i = tile.start * kRows; i < std::min(n_, tile.end * kRows); ++i) {
          const T root = rows_.at(i, p_ + kRoot);
          const auto column = [&](Index j) { return in.X[i * all_columns_ + columns_[j]]; };
          rows_.at(i, p_ + kResponse) = root > 0 ? root * exact_residual(in.y[i], coef_.data(), p_, column) : 0;
        }
        add_effects(tile, sums);
      });
      passes_.add_coefficients(sums + p_ + 2, coef_.data());
    }
    spread(coef_.data(), out.coef);
  }

  // One case's residual, 1 - h and deleted sum of squares, from the other rows alone.
  void repair(const Input<T>& in, const Output<T>& out, Index row) {
    // Regressing the case's indicator leaves minus its column of the hat matrix in the other rows.
    for (Index i = 0; i < n_; ++i) {
      const T root = rows_.at(i, p_ + kRoot);
      rows_.at(i, p_ + kConstant) = i == row;
      rows_.at(i, p_ + kResponse) = i == row || root == 0 ? 0 : in.y[i] * root;
    }
    regress(over_tiles(2 * (p_ + 2), 2, [&](Range tile, double* sums) { add_effects(tile, sums); }), true, false);
    const auto product = [&](Extra a, Extra b) {
      double sum = 0;
      for (Index i = 0; i < n_; ++i) sum += i == row ? 0 : rows_.at(i, p_ + a) * rows_.at(i, p_ + b);
      return static_cast<T>(sum);
    };
    const T h = rows_.at(row, p_ + kLeverage), length2 = product(kConstant, kConstant);
    const T slack = h > 0.5 ? length2 / h : 1 - h;
    const bool unit = root(slack) < tolerances_.noise * (passes_.condition() + 16);
    if (unit) put<T>(1, out.leverage, row);
    T& residual = rows_.at(row, p_ + kFitted);
    residual = unit ? 0 : h > 0.5 ? product(kConstant, kFitted) / h : residual;

    // The refit has the case's response at zero. Free the one direction that the case still holds in place.
    const T shift = unit ? 0 : product(kConstant, kResponse) / positive(length2);
    for (Index i = 0; i < n_; ++i) rows_.at(i, p_ + kResponse) -= shift * rows_.at(i, p_ + kConstant);
    for (Index j = 0; j < p_; ++j) effects_[p_ + j] -= shift * rows_.at(row, j);
    const T sse = product(kResponse, kResponse);
    put(residual, out.residuals, row), put<T>(unit ? 0 : slack, out.slack, row);
    put<T>(is_rounding_error(sse) ? 0 : sse, out.deleted_sse, row);
  }

  std::vector<T> coef_;
};

}  // namespace residax
