// The p by p half of repeated Cholesky QR: from a Gram matrix to the next step. It follows core/span.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "lanes.h"

namespace residax {

// The thresholds of numerics/guards.py and core/span.py. They come with each call, so they are written only there.
struct Tolerances {
  double noise, alias, cancellation, inflation;
  Index passes;
};

template <class T>
T root(T x) {
  return x > 0 ? std::sqrt(x) : 0;
}

template <class T>
T positive(T x) {
  return x > 0 ? x : 1;
}

template <class T>
class Passes {
 public:
  static constexpr T kShortest = sizeof(T) == 8 ? 0x1.6a09e6p-257 : 0x1.6a09e6p-33;  // its square may lose digits

  // Square matrices are upper triangular, with rows of `stride` entries. Throughout, columns = Z inverse.
  Index p = 0, stride = 0;
  T *step = nullptr, *inverse = nullptr;
  std::vector<T> floor, norms;
  std::vector<char> kept, estimable;
  bool converged = false;
  T largest_inflation = 0;  // of a variance, in the last sweep

  // For as many columns as `floor` has. `step` gets room for `extra` more.
  void start(Index extra, const Tolerances& tolerances) {
    p = static_cast<Index>(floor.size());
    stride = divide_up(p + extra, kLanes<T>) * kLanes<T>;
    const Index size = (p + extra) * stride;
    step = memory_.reserve(4 * size + stride);
    std::fill_n(step, 4 * size + stride, 0);
    inverse = step + size, unit_ = inverse + size, product_ = unit_ + size, row_ = product_ + size;
    for (Index j = 0; j < p; ++j) inverse[j * stride + j] = 1;
    for (auto* vector : {&norms, &lengths_, &terms_, &noise_, &scales_}) vector->resize(p);
    kept.resize(p), estimable.resize(p);
    tolerances_ = tolerances, number_ = 0, untouched_ = true;
  }

  // Counts it as a first step that `shifts` times the first column was taken off the others, given their Gram matrix
  // since. False if that may have cost digits, as when the rows that it was estimated from are not typical.
  bool accept_shifts(const std::vector<T>& shifts, const double* gram, Index width) {
    if (std::count(shifts.begin(), shifts.end(), 0) == p) return true;
    for (Index j = 0; j < p; ++j) {
      const double shift = shifts[j], taken = std::abs(shift) * std::sqrt(gram[0]);
      norms[j] = static_cast<T>(std::sqrt(gram[j * width + j] + 2 * shift * gram[j] + taken * taken));
      terms_[j] = static_cast<T>(norms[j] + taken);
      if (!(taken <= 2 * norms[j] && norms[j] > kShortest && norms[j] < 1 / kShortest)) return false;
    }
    if (norms[0] <= 2 * floor[0]) return false;  // the first column may yet be dropped
    for (Index j = 1; j < p; ++j) inverse[j] = -shifts[j];
    untouched_ = false;
    return true;
  }

  // Sets `step` from the Gram matrix of the present columns, in rows of `width`, and says whether it is the last.
  bool advance(const double* gram, Index width) {
    bool extreme = false;
    for (Index j = 0; j < p; ++j) {
      const T scale = inverse[j * stride + j];
      lengths_[j] = std::sqrt(static_cast<T>(gram[j * width + j]));
      if (untouched_) norms[j] = lengths_[j] / scale, terms_[j] = lengths_[j];
      noise_[j] = std::max(std::max<T>(floor[j], tolerances_.alias * norms[j]) * scale,
                           static_cast<T>(tolerances_.noise * terms_[j]));
      extreme |= lengths_[j] < kShortest || lengths_[j] > 1 / kShortest;
    }
    untouched_ &= extreme && number_ == 0;
    converged = !untouched_ && sweep(gram, width);
    const bool last = converged || ++number_ == tolerances_.passes;
    if (untouched_) {
      rescale();
    } else if (!last) {
      keep_large_terms();
    }
    multiply(inverse, step, product_);
    std::swap(inverse, product_);
    if (last) find_estimable(product_);
    return last;
  }

  // One sweep alone, with `floor` as all the noise.
  bool sweep_once(const T* gram) {
    noise_ = floor;
    return sweep(gram, p);
  }

  const T* unit() const { return unit_; }

  // The condition number of the kept columns at unit length, within a factor of p.
  T condition() const {
    T sum = 0;
    for (Index i = 0; i < p; ++i) {
      for (Index j = i; j < p; ++j) sum += square(norms[i] * inverse[i * stride + j]);
    }
    return std::sqrt(sum);
  }

  template <class Effect>
  void add_coefficients(const Effect* effects, T* coef) const {
    for (Index i = 0; i < p; ++i) {
      double sum = 0;
      for (Index j = i; j < p; ++j) sum += inverse[i * stride + j] * effects[j];
      coef[i] += static_cast<T>(sum);
    }
  }

  // The summed norms of the terms that make up a projection. Rounding error is relative to this.
  T size_of_terms(const T* effects) const {
    T size = 0;
    for (Index i = 0; i < p; ++i) {
      T coefficient = 0;
      for (Index j = i; j < p; ++j) coefficient += inverse[i * stride + j] * effects[j];
      size += std::abs(coefficient) * norms[i] + std::abs(effects[i]);
    }
    return size;
  }

 private:
  static constexpr int kLargestExponent = std::numeric_limits<T>::max_exponent;
  static constexpr T kRootEps = sizeof(T) == 8 ? 0x1p-26 : 0x1.6a09e6p-12;

  static T square(T x) { return x * x; }

  // target += factor * source, on the vectors that hold the entries from `from` on.
  void add_row(T* target, T factor, const T* source, Index from) const {
    for (Index j = from / kLanes<T> * kLanes<T>; j < p; j += kLanes<T>) {
      *reinterpret_cast<Vector<T>*>(target + j) += factor * *reinterpret_cast<const Vector<T>*>(source + j);
    }
  }

  void multiply(const T* left, const T* right, T* out) const {
    std::fill_n(out, p * stride, 0);
    for (Index k = 0; k < p; ++k) {
      for (Index i = 0; i <= k; ++i) add_row(out + i * stride, left[i * stride + k], right + k * stride, k);
    }
  }

  // Gauss-Jordan elimination that skips a pivot too small to trust. `unit_` takes from each column its fit on the
  // earlier ones, and `step` also normalises. True if every column is decided, and they were nearly orthogonal.
  template <class Sum>
  bool sweep(const Sum* gram, Index width) {
    T* A = unit_;
    for (Index i = 0; i < p; ++i) std::copy(gram + i * width + i, gram + i * width + p, A + i * stride + i);
    bool accurate = true;
    for (Index k = 0; k < p; ++k) {
      T* row = A + k * stride;
      const T resolution = static_cast<T>(gram[k * width + k]) * kRootEps, pivot = row[k];
      kept[k] = pivot > std::max(resolution, square(noise_[k]));
      accurate &= kept[k] || resolution <= square(noise_[k]);
      scales_[k] = kept[k] ? 1 / std::sqrt(pivot) : 0;
      std::fill_n(row_, k + 1, 0);
      for (Index j = k + 1; j < p; ++j) row_[j] = kept[k] ? -row[j] / pivot : 0;
      if (kept[k]) {
        for (Index i = 0; i < k; ++i) add_row(A + i * stride, A[i * stride + k], row_, k + 1);
        for (Index i = k + 1; i < p; ++i) add_row(A + i * stride, row[i], row_, i);
      }
      std::copy_n(row_, p, row);
      row[k] = 1;
    }
    for (Index i = 0; i < p; ++i) {
      T inflation = 0;
      for (Index j = i; j < p; ++j) inflation += square(step[i * stride + j] = A[i * stride + j] * scales_[j]);
      inflation *= static_cast<T>(gram[i * width + i]);
      accurate &= inflation < tolerances_.inflation;
      largest_inflation = i ? std::max(largest_inflation, inflation) : inflation;
    }
    return accurate;
  }

  // Powers of two that bring the columns near unit length.
  void rescale() {
    const T most = T{0.75} * kLargestExponent;
    for (Index j = 0; j < p; ++j) {
      step[j * stride + j] = std::exp2(-std::clamp(std::round(std::log2(lengths_[j])), -most, most));
    }
  }

  // Until the last pass the diagonal is 1, and slight terms wait: adding them to a large mean would round.
  void keep_large_terms() {
    for (Index j = p - 1; j >= 0; --j) {
      T terms = 0;
      for (Index i = 0; i <= j; ++i) {
        const T entry = unit_[i * stride + j];
        step[i * stride + j] = std::abs(entry) * lengths_[i] < kRootEps * lengths_[j] ? 0 : entry;
        terms += terms_[i] * std::abs(step[i * stride + j]);
      }
      terms_[j] = terms;
    }
  }

  // A column takes part in a dependency if what is unique to it there exceeds the noise.
  void find_estimable(const T* previous) {
    estimable = kept;
    if (std::count(kept.begin(), kept.end(), 0) == 0) return;
    for (Index i = 0; i < p; ++i) {
      T length = 0;
      for (Index j = i; j < p; ++j) length = std::hypot(length, inverse[i * stride + j]);
      for (Index j = i; j < p; ++j) {
        if (kept[j]) continue;
        T share = 0;
        for (Index k = i; k <= j; ++k) share += previous[i * stride + k] * unit_[k * stride + j];
        if (std::abs(share) > length * noise_[j]) estimable[i] = false;
      }
    }
  }

  Scratch<T> memory_;
  T *unit_ = nullptr, *product_ = nullptr, *row_ = nullptr;
  std::vector<T> lengths_, terms_, noise_, scales_;
  Tolerances tolerances_{};
  Index number_ = 0;
  bool untouched_ = true;  // the columns have at most been rescaled
};

}  // namespace residax
