// Several responses on one design, which is factorised once. It follows core/sharing.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <tuple>
#include <vector>

#include "model.h"
#include "projection.h"
#include "respond.h"
#include "totals.h"

namespace residax {

template <class T>
class Responses {
 public:
  Responses(Index n, Index p, const Tolerances& tolerances)
      : n_(n), p_(p), tolerances_(tolerances), projection_(n, p), totals_(n, tolerances.noise) {}

  // False if the response has a gap or is delicate, and so needs a fit of its own.
  bool attempt(Model<T>& model, const Input<T>& in, const Output<T>& out) {
    if (identity(in) != identity(design_)) factorise(model, in);
    if (!*base_.span.converged) return false;
    if (!plain_) Responder<T>::weigh(roots_, in.y, n_, values_);
    const auto split = [&](int rounds) {
      projection_.template split<1>(base_.span.basis, plain_ ? in.y : values_, rounds, effects_, out.fitted, residuals_,
                                    in.y + n_);
      for (Index i : settled_) residuals_[i] = 0;
      return totals_.store(residuals_, out.totals);
    };
    // A second projection removes the first one's rounding error, which matters if little of the response is left.
    auto found = split(1);
    const T explained = dot(effects_, effects_, p_);
    const bool close = explained > tolerances_.inflation * found.sse;
    if (close) found = split(2);
    const T sse = found.sse;
    const T share = static_cast<T>(std::max(tolerances_.cancellation, 64 * tolerances_.noise * condition_));
    if (!(sse > share * share * explained && sse < std::numeric_limits<T>::infinity())) return false;
    const bool clear =
        (sse - found.most_taken) * totals_.design().least_positive_slack() > tolerances_.cancellation * sse;
    if ((out.deleted_sse || !clear) && !downdate(sse, out.deleted_sse ? out.deleted_sse : values_)) return false;
    put(sse, out.sse), copy(residuals_, n_, out.residuals), copy(effects_, p_, out.effects);
    if (out.coef) store_coefficients(in, out.coef, close || condition_ > Model<T>::kIllConditioned);
    store_design(out);
    return true;
  }

 private:
  static auto identity(const Input<T>& in) { return std::tuple(in.X, in.weights, in.mask, in.columns); }

  template <class Value>
  static void copy(const Value* from, Index count, Value* out) {
    if (out) std::copy_n(from, count, out);
  }

  void allocate() {
    T* next = numbers_.reserve(p_ * n_ + p_ * p_ + 6 * n_ + 3 * p_ + 1);
    bool* flag = flags_.reserve(n_ + 2 * p_ + 3);
    const auto give = [](auto*& from, Index size, auto*&... arrays) { ((arrays = from, from += size), ...); };
    give(next, p_ * n_, base_.span.basis), give(next, p_ * p_, base_.span.inverse), give(next, 1, base_.constant_sse);
    give(next, n_, base_.leverage, base_.slack, roots_, per_slack_, values_, residuals_);
    give(next, p_, base_.span.norms, base_.constant, effects_);
    give(flag, n_, base_.mask), give(flag, p_, base_.span.kept, base_.span.estimable);
    give(flag, 1, base_.missing, base_.invalid, base_.span.converged);
  }

  // With a response of zeros, so that no model's results depend on which came first.
  void factorise(Model<T>& model, const Input<T>& in) {
    allocate();
    std::fill_n(values_, n_, 0);
    design_ = in, design_.y = values_;
    model.solve(design_, base_);
    condition_ = model.condition();
    settled_.clear();
    for (Index i = 0; i < n_; ++i) {
      roots_[i] = base_.mask[i] ? std::sqrt(in.weights[i]) : 0;
      per_slack_[i] = 1 / positive(base_.slack[i]);
      if (base_.slack[i] == 0) settled_.push_back(i);
    }
    totals_.set_design(base_.leverage, base_.slack);
    plain_ = std::count(roots_, roots_ + n_, 1) == n_;
  }

  // False if a deletion cancels. That at leverage 1 leaves the sum of squares as it is.
  bool downdate(T sse, T* deleted_sse) const {
    const T least = static_cast<T>(tolerances_.cancellation) * sse;
    Index cancelling = 0;
    for (Index i = 0; i < n_; ++i) {
      const T left = deleted_sse[i] = sse - residuals_[i] * residuals_[i] * per_slack_[i];
      cancelling += left < least * per_slack_[i];
    }
    return cancelling == 0;
  }

  // Where they are sums that `cancel`, they get one correction from the raw rows, as in `Model`.
  void store_coefficients(const Input<T>& in, T* coef, bool cancel) {
    const auto add = [&] {
      for (Index i = 0; i < p_; ++i) {
        double sum = 0;
        for (Index j = i; j < p_; ++j) sum += base_.span.inverse[i * p_ + j] * effects_[j];
        coef[i] += static_cast<T>(sum);
      }
    };
    std::fill_n(coef, p_, 0);
    add();
    if (!cancel) return;
    for (Index i = 0; i < n_; ++i) {
      const auto column = [&](Index j) { return base_.span.kept[j] ? in.X[i * p_ + j] : 0; };
      values_[i] = roots_[i] > 0 ? roots_[i] * exact_residual(in.y[i], coef, p_, column) : 0;
    }
    projection_.template split<1>(base_.span.basis, values_, 1, effects_, nullptr, nullptr);
    add();
  }

  void store_design(const Output<T>& out) const {
    const SpanOutput<T>& span = base_.span;
    copy(span.basis, p_ * n_, out.span.basis), copy(span.inverse, p_ * p_, out.span.inverse);
    copy(span.norms, p_, out.span.norms), copy(span.kept, p_, out.span.kept);
    copy(span.estimable, p_, out.span.estimable), put(true, out.span.converged);
    copy(base_.mask, n_, out.mask), put(*base_.missing, out.missing), put(*base_.invalid, out.invalid);
    copy(base_.leverage, n_, out.leverage), copy(base_.slack, n_, out.slack);
    copy(base_.constant, p_, out.constant), put(*base_.constant_sse, out.constant_sse);
  }

  const Index n_, p_;
  const Tolerances tolerances_;
  Projection<T> projection_;
  SharedTotals<T> totals_;
  Input<T> design_{};
  Output<T> base_{};  // what all its responses share
  T condition_ = 0;
  bool plain_ = false;          // every row is in use, with weight 1
  std::vector<Index> settled_;  // the cases of leverage 1
  T *roots_ = nullptr, *per_slack_ = nullptr, *values_ = nullptr, *residuals_ = nullptr, *effects_ = nullptr;
  Scratch<T> numbers_;
  Scratch<bool> flags_;
};

}  // namespace residax
