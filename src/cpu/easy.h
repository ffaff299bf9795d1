// The easy path: all of an ordinary model's results from one more pass over its rows.
//
// It takes the effects from the Gram matrix, where the definition projects the response twice. That magnifies their
// rounding error by the columns' inflation and by the response's, so the product of the two must pass the test that
// the columns have passed. It changes no column, so a model that fails a test goes on from where it was.
#pragma once

#include <atomic>
#include <vector>

#include "outputs.h"
#include "passes.h"
#include "rows.h"

namespace residax {

template <class T>
class Easy : protected Rows<T> {
 protected:
  Easy(Index n, Index columns, const Tolerances& tolerances, bool alone)
      : Rows<T>(n, columns, alone), tolerances_(tolerances) {}

  // For a model whose first sweep was its last. If it returns true, the results for each row are written, and so are
  // the sums of squares and `effects_`.
  bool attempt(const Input<T>& in, const Output<T>& out, const double* gram) {
    if (!p_ || this->varies_ || !passes_.converged || !passes_.kept[0]) return false;
    const double whole = gram[p_ * (p_ + 2)], least = double{Passes<T>::kShortest} * Passes<T>::kShortest;
    const double left = whole - find_effects(in, gram);
    if (!(whole * passes_.largest_inflation < tolerances_.inflation * left)) return false;
    if (whole < least || whole > 1 / least) return false;
    if (is_rounding_error(static_cast<T>(left / 2))) return false;

    std::atomic<bool> cancels{false};
    const double* sums = this->over_tiles(p_ + 1, p_, [&](Range tile, double* sums) {
      project(tile, out.span.basis);
      if (!finish(tile, out, static_cast<T>(1 / left), sums + p_)) cancels = true;
      if (out.coef) rows_.add_products(tile, {p_ + kFitted, p_ + kFitted + 1}, {0, p_}, sums);
    });
    if (cancels) return false;
    // The coefficients magnify that error again, so they get what is left of the residuals in the span.
    for (Index j = 0; out.coef && j < p_; ++j) effects_[p_ + j] += static_cast<T>(in_basis(j, sums, 1));
    const T sse = static_cast<T>(sums[p_]);
    for (Index i = 0; out.deleted_sse && i < n_; ++i) out.deleted_sse[i] = sse - out.deleted_sse[i];
    put(sse, out.sse), put<T>(0, out.constant_sse);
    return true;
  }

  bool is_rounding_error(T sse) const {
    return root(sse) <= static_cast<T>(tolerances_.noise) * passes_.size_of_terms(effects_.data() + p_);
  }

  using Rows<T>::n_, Rows<T>::p_, Rows<T>::columns_, Rows<T>::rows_;
  using Cell = typename Strips<T>::Cell;
  using V = Vector<T>;

  const Tolerances tolerances_;
  Passes<T> passes_;
  std::vector<T> effects_;  // of the constant, and then of the response

 private:
  // A vector's product with basis vector j, from its `products` with the columns.
  double in_basis(Index j, const double* products, Index stride) const {
    double sum = 0;
    for (Index i = 0; i <= j; ++i) sum += passes_.step[i * passes_.stride + j] * products[i * stride];
    return sum;
  }

  // Returns the sum of squares that they explain of the shifted response. The first column is a constant.
  double find_effects(const Input<T>& in, const double* gram) {
    double explained = 0;
    for (Index j = 0; j < p_; ++j) {
      const double effect = in_basis(j, gram + p_, p_ + 1);
      effects_[j] = 0, effects_[p_ + j] = static_cast<T>(effect), explained += effect * effect;
    }
    first_effect_ = effects_[p_];
    effects_[0] = passes_.norms[0] / in.X[columns_[0]];
    effects_[p_] += this->response_shift_ * passes_.norms[0];
    return explained;
  }

  // Sums each row's leverage and shifted fitted value from the basis, which is stored only if someone reads it.
  void project(Range tile, T* basis) {
    const Index p = p_, n = n_, *columns = columns_.data();
    const T *effects = effects_.data() + p, first_effect = first_effect_;
    const auto add = [&, rows = rows_.view()](Index s, Index first, auto width, const V* low, const V* high) {
      Cell* extra = rows[s] + p;
      const bool fresh = first + width == p;
      Cell h = fresh ? Cell{} : extra[kLeverage], fitted = fresh ? Cell{} : extra[kFitted];
      for (int j = 0; j < width; ++j) {
        const T effect = j || first ? effects[first + j] : first_effect;
        h.low += low[j] * low[j], h.high += high[j] * high[j];
        fitted.low += effect * low[j], fitted.high += effect * high[j];
      }
      extra[kLeverage] = h, extra[kFitted] = fitted;
      if (!basis) return;
      for (int j = 0; j < width; ++j) rows.store({low[j], high[j]}, s, basis + columns[first + j] * n);
    };
    rows_.multiply(tile, {0, p}, passes_.step, passes_.stride, add);
  }

  // Writes what each case takes from the sum of squares in place of what it leaves. False if a deletion cancels.
  bool finish(Range tile, const Output<T> out, T per_sse, double* sse) {
    const T limit = static_cast<T>(1 - tolerances_.cancellation), shift = this->response_shift_;
    const auto rows = rows_.view();
    const Index p = p_;
    Flags<T> beyond{};
    V squares{};
    for (Index s = tile.start; s < tile.end; ++s) {
      Cell* extra = rows[s] + p;
      const Cell h = extra[kLeverage], fitted = extra[kFitted];
      const Cell e = extra[kFitted] = {extra[kShifted].low - fitted.low, extra[kShifted].high - fitted.high};
      const Cell square{e.low * e.low, e.high * e.high}, slack{1 - h.low, 1 - h.high};
      squares += square.low + square.high;
      beyond |= (h.low + square.low * per_sse > limit) | (h.high + square.high * per_sse > limit);
      rows.store(h, s, out.leverage), rows.store(e, s, out.residuals), rows.store(slack, s, out.slack);
      if (out.deleted_sse) rows.store({square.low / slack.low, square.high / slack.high}, s, out.deleted_sse);
      if (!out.fitted) continue;
      rows.store({fitted.low + shift * rows[s]->low, fitted.high + shift * rows[s]->high}, s, out.fitted);
    }
    *sse += total<T>(squares);
    return !any<T>(beyond);
  }

  T first_effect_ = 0;  // of the shifted response
};

}  // namespace residax
