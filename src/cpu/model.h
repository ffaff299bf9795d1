// One model, from its raw rows to its solution. It follows core/fitting.py and core/deletion.py.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#include "passes.h"
#include "strips.h"
#include "threads.h"

namespace residax {

template <class T>
struct Input {
  const T *X, *y, *weights;
  const bool *mask, *columns;
  const T* floor;  // in place of `columns`: what must be left of each, which is infinite to switch it off
};

template <class T>
struct SpanOutput {
  T *basis, *inverse, *norms;
  bool *kept, *estimable, *converged;
};

// In the order of the leaves that core/fitting.py expects. A result that nobody reads is null.
template <class T>
struct Output {
  bool *mask, *missing, *invalid;
  SpanOutput<T> span;
  T *leverage, *coef, *effects, *fitted, *sse, *constant, *constant_sse, *residuals, *slack, *deleted_sse;

  bool needs_response() const {
    return coef || effects || fitted || sse || constant || constant_sse || needs_deletion();
  }
  bool needs_deletion() const { return residuals || slack || deleted_sse; }
};

template <class T>
class Model {
 public:
  // With `alone`, the model may share its rows between threads.
  Model(Index n, Index columns, const Tolerances& tolerances, bool alone)
      : n_(n), all_columns_(columns), tolerances_(tolerances), alone_(alone) {}

  void solve(const Input<T>& in, const Output<T>& out) {
    choose_columns(in);
    missing_ = invalid_ = false;
    estimate_shifts(in);
    const double* sums = load_all(in);
    if (!passes_.accept_shifts(shifts_, sums)) {
      shifts_.assign(p_, 0);
      sums = load_all(in);
    }
    while (!passes_.advance(sums)) {
      sums = over_tiles(p_ * p_, p_, [&](Range tile, double* sums) {
        transform(tile, {0, p_});
        rows_.add_products(tile, {0, p_}, {0, p_}, sums);
      });
    }
    sums = over_tiles(2 * (p_ + 2), p_, [&](Range tile, double* sums) {
      transform(tile, {0, p_});
      store_rows(tile, out);
      if (out.needs_response()) add_effects(tile, sums);
    });
    put<bool>(missing_, out.missing), put<bool>(invalid_, out.invalid);
    store_span(out.span);
    if (out.needs_response()) finish(in, out, sums);
  }

 private:
  using Cell = typename Strips<T>::Cell;
  using V = Vector<T>;
  static constexpr int kRows = Strips<T>::kRows;
  static constexpr const char* kAllTrue = "\1\1\1\1\1\1\1\1\1\1\1\1\1\1\1\1";
  static constexpr T kIllConditioned = 300;
  // The columns after the design's. The first two are regressed on it, and the third then holds the residuals.
  enum Extra { kConstant, kResponse, kFitted, kLeverage, kRoot, kExtras };

  void choose_columns(const Input<T>& in) {
    columns_.clear(), passes_.floor.clear();
    for (Index j = 0; j < all_columns_; ++j) {
      if (in.floor ? std::isinf(in.floor[j]) : !in.columns[j]) continue;
      columns_.push_back(j), passes_.floor.push_back(in.floor ? in.floor[j] : 0);
    }
    passes_.start(kFitted + 1, tolerances_);
    p_ = passes_.p;
    rows_.reshape(n_, p_ + kExtras);
    effects_.resize(2 * p_);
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

  void transform(Range tile, Range columns) { rows_.transform(tile, columns, passes_.step, passes_.stride); }

  void add_effects(Range tile, double* sums) const { rows_.add_products(tile, {p_, p_ + 2}, {0, p_ + 2}, sums); }

  // Real columns are off centre, and the first is usually the constant. Taking a rough fit on that one off the others
  // while loading them spares most designs a whole pass.
  void estimate_shifts(const Input<T>& in) {
    shifts_.assign(p_, 0);
    if (p_ < 2 || n_ < 4 * p_) return;
    const Range sample{0, std::min(rows_.count(), divide_up(p_ + 6, kRows))};
    for (Index s = 0; s < sample.end; ++s) load(in, s);
    sums_.assign(p_, 0);
    rows_.add_products(sample, {0, 1}, {0, p_}, sums_.data());
    for (Index j = 1; j < p_ && sums_[0] > 0; ++j) shifts_[j] = static_cast<T>(sums_[j] / sums_[0]);
  }

  // Returns the Gram matrix. Invalid input leaves no row in use.
  const double* load_all(const Input<T>& in) {
    over_tiles(p_ * p_, p_, [&](Range tile, double* sums) {
      for (Index s = tile.start; s < tile.end; ++s) load(in, s);
      rows_.add_products(tile, {0, p_}, {0, p_}, sums);
    });
    if (invalid_) rows_.clear(), std::fill(sums_.begin(), sums_.end(), 0);
    return sums_.data();
  }

  // Copies one strip, times the roots of the weights, with zeros in the rows that are not in use.
  void load(const Input<T>& in, Index strip) {
    const Index first = strip * kRows, count = rows_.rows_in(strip), width = all_columns_;
    Cell *cells = rows_[strip], *extra = cells + p_;
    V zero{};  // or NaN, if a row holds anything but numbers
    const auto copy = [&, p = p_, columns = columns_.data(), shifts = shifts_.data()](const auto& row) {
      V leading_low{}, leading_high{};
      for (Index j = 0; j < p; ++j) {
        const T* x = in.X + first * width + columns[j];
        V low{}, high{};
        for (int i = 0; i < kLanes<T>; ++i) low[i] = x[row(i) * width], high[i] = x[row(i + kLanes<T>) * width];
        if (j == 0) leading_low = low, leading_high = high;
        zero += (low + high) * 0;
        cells[j] = {low - shifts[j] * leading_low, high - shifts[j] * leading_high};
      }
    };
    if (count == kRows) {
      copy([](Index i) { return i; });
    } else {
      copy([&](Index i) { return std::min(i, count - 1); });
    }

    Cell weights{}, y{};
    bool ordinary = count == kRows;
    if (ordinary) {
      weights = {read(in.weights + first), read(in.weights + first + kLanes<T>)};
      y = {read(in.y + first), read(in.y + first + kLanes<T>)};
      ordinary = total<T>(zero + y.low * 0 + y.high * 0) == 0 && std::memcmp(in.mask + first, kAllTrue, kRows) == 0;
    }
    const V excess = (weights.low - 1) * (weights.low - 1) + (weights.high - 1) * (weights.high - 1);
    extra[kRoot] = weights, extra[kResponse] = y, extra[kFitted] = Cell{};
    if (!ordinary || total<T>(excess) != 0) weigh(in, strip, total<T>(zero) == 0);
    extra[kConstant] = extra[kRoot];
  }

  void weigh(const Input<T>& in, Index strip, bool finite) {
    Cell* cells = rows_[strip];
    Cell &roots = cells[p_ + kRoot], &y = cells[p_ + kResponse];
    for (Index i = 0, row = strip * kRows; i < kRows; ++i, ++row) {
      const bool used = row < n_ && is_used(in, row, finite);
      roots.values()[i] = used ? std::sqrt(in.weights[row]) : 0;
      y.values()[i] = used ? in.y[row] * roots.values()[i] : 0;
    }
    const V low = roots.low, high = roots.high;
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

  void store_rows(Range tile, const Output<T>& out) {
    for (Index s = tile.start; s < tile.end; ++s) {
      Cell *cells = rows_[s], h{};
      for (Index j = 0; j < p_; ++j) h.low += cells[j].low * cells[j].low, h.high += cells[j].high * cells[j].high;
      rows_.store(cells[p_ + kLeverage] = h, s, out.leverage);
      const T* roots = cells[p_ + kRoot].values();
      if (out.mask) std::transform(roots, roots + rows_.rows_in(s), out.mask + s * kRows, [](T x) { return x > 0; });
    }
    for (Index j = 0, k = 0; out.span.basis && j < all_columns_; ++j) {
      const bool on = k < p_ && columns_[k] == j;
      for (Index s = tile.start; s < tile.end; ++s) rows_.store(on ? rows_[s][k] : Cell{}, s, out.span.basis + j * n_);
      k += on;
    }
  }

  // Writes a value for each column in use to its place among all the columns.
  template <class From, class To>
  void spread(const From* values, To* out) const {
    if (!out) return;
    std::fill_n(out, all_columns_, To{});
    for (Index j = 0; j < p_; ++j) out[columns_[j]] = values[j];
  }

  template <class Value>
  static void put(Value value, Value* out, Index place = 0) {
    if (out) out[place] = value;
  }

  void store_span(const SpanOutput<T>& out) const {
    put(passes_.converged, out.converged);
    spread(passes_.norms.data(), out.norms);
    spread(passes_.kept.data(), out.kept), spread(passes_.estimable.data(), out.estimable);
    if (!out.inverse) return;
    std::fill_n(out.inverse, all_columns_ * all_columns_, 0);
    for (Index i = 0; i < p_; ++i)
      spread(passes_.inverse + i * passes_.stride, out.inverse + columns_[i] * all_columns_);
  }

  // Takes their projections off the first two extra columns, given their products with the basis. A second round
  // removes the first one's rounding error. Returns the new products.
  const double* regress(const double* sums, bool with_fitted) {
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
      for (Index j = 0; j < p_; ++j) step[j * stride + p_ + kFitted] = effects_[p_ + j];
      sums = over_tiles(2 * (p_ + 2), 2, [&](Range tile, double* sums) {
        transform(tile, {p_, p_ + 2 + (with_fitted && round)});
        rows_.add_products(tile, {p_, p_ + 2}, {round ? p_ : 0, p_ + 2}, sums);
      });
    }
    return sums;
  }

  T sum_of_squares(const double* sums, Extra column) const { return static_cast<T>(sums[column * (p_ + 3) + p_]); }

  bool is_rounding_error(T sse) const {
    return root(sse) <= static_cast<T>(tolerances_.noise) * passes_.size_of_terms(effects_.data() + p_);
  }

  void finish(const Input<T>& in, const Output<T>& out, const double* sums) {
    sums = regress(sums, out.fitted);
    const bool perfect = is_rounding_error(sum_of_squares(sums, kResponse));
    const T sse = perfect ? 0 : sum_of_squares(sums, kResponse);
    put(sse, out.sse), put(sum_of_squares(sums, kConstant), out.constant_sse);
    spread(effects_.data(), out.constant), spread(effects_.data() + p_, out.effects);

    const T limit = static_cast<T>(1 - tolerances_.cancellation), per_sse = 1 / positive(sse);
    std::atomic<bool> cancels{false};
    over_tiles(0, 0, [&](Range tile, double*) {
      decltype(V{} > 0) beyond{};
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
      for (int i = 0; i < kLanes<T>; ++i) {
        if (beyond[i]) cancels = true;
      }
    });

    if (out.coef) store_coefficients(in, out.coef);

    // These leverages add up to at most p + 1, unless the factorisation failed.
    Index allowed = static_cast<Index>(std::ceil((all_columns_ + 1) / limit));
    for (Index i = 0; cancels && out.needs_deletion() && i < n_ && allowed; ++i) {
      const T e = rows_.at(i, p_ + kFitted);
      if (rows_.at(i, p_ + kLeverage) + e * e * per_sse > limit) repair(in, out, i), --allowed;
    }
  }

  // An ill-conditioned design's coefficients are sums that cancel, so they get one correction from the raw rows.
  void store_coefficients(const Input<T>& in, T* out) {
    coef_.assign(p_, 0);
    passes_.add_coefficients(effects_.data() + p_, coef_.data());
    if (passes_.condition() > kIllConditioned) {
      const double* sums = over_tiles(2 * (p_ + 2), 16, [&](Range tile, double* sums) {
        for (Index i = tile.start * kRows; i < std::min(n_, tile.end * kRows); ++i) {
          long double residual = in.y[i];
          for (Index j = 0; j < p_; ++j)
            residual -= static_cast<long double>(coef_[j]) * in.X[i * all_columns_ + columns_[j]];
          const T root = rows_.at(i, p_ + kRoot);
          rows_.at(i, p_ + kResponse) = root > 0 ? root * static_cast<T>(residual) : 0;
        }
        add_effects(tile, sums);
      });
      passes_.add_coefficients(sums + p_ + 2, coef_.data());
    }
    spread(coef_.data(), out);
  }

  // One case's residual, 1 - h and deleted sum of squares, from the other rows alone.
  void repair(const Input<T>& in, const Output<T>& out, Index row) {
    // Regressing the case's indicator leaves minus its column of the hat matrix in the other rows.
    for (Index i = 0; i < n_; ++i) {
      const T root = rows_.at(i, p_ + kRoot);
      rows_.at(i, p_ + kConstant) = i == row;
      rows_.at(i, p_ + kResponse) = i == row || root == 0 ? 0 : in.y[i] * root;
    }
    regress(over_tiles(2 * (p_ + 2), 2, [&](Range tile, double* sums) { add_effects(tile, sums); }), false);
    const auto product = [&](Extra a, Extra b) {
      double sum = 0;
      for (Index i = 0; i < n_; ++i) sum += i == row ? 0 : rows_.at(i, p_ + a) * rows_.at(i, p_ + b);
      return static_cast<T>(sum);
    };
    const T h = rows_.at(row, p_ + kLeverage), length2 = product(kConstant, kConstant);
    const T slack = h > 0.5 ? length2 / h : 1 - h;
    const bool unit = root(slack) < tolerances_.noise * (passes_.condition() + 16);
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

  const Index n_, all_columns_;
  const Tolerances tolerances_;
  const bool alone_;
  Index p_ = 0;                 // columns in use
  std::vector<Index> columns_;  // their places
  Strips<T> rows_;
  Passes<T> passes_;
  std::vector<double> sums_;
  std::vector<T> shifts_;  // how much of the first column is taken off each
  std::vector<T> coef_;
  std::vector<T> effects_;  // of the first two extra columns
  std::atomic<bool> missing_{false}, invalid_{false};
};

}  // namespace residax
