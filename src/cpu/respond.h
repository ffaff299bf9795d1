// A few raw vectors at a time on a design that is solved already. It follows `respond` in core/totals.py.
#pragma once

#include <algorithm>
#include <vector>

#include "projection.h"
#include "totals.h"

namespace residax {

template <class T>
class Responder {
 public:
  struct Output {
    T *effects, *fitted, *residuals, *sse;
    TotalsOutput<T> totals;
  };

  Responder(Index n, Index p, double noise) : n_(n), p_(p), projection_(n, p), totals_(n, noise) {}

  void set_design(const T* roots, const T* basis, const T* leverage) {
    roots_ = roots, basis_ = basis;
    plain_ = std::count(roots, roots + n_, 1) == n_;
    totals_.set_design(leverage);
    settled_.clear();
    if (totals_.design().least_slack() > 0) return;
    for (Index i = 0; i < n_; ++i) {
      if (!(leverage[i] < 1)) settled_.push_back(i);
    }
  }

  // For the G models from m on. The next ones usually follow them in memory.
  template <int G, class F>
  void respond(Index m, const F& values_of, const Output& out) {
    T* residuals = out.residuals ? out.residuals + m * n_ : spare_.reserve(G * n_);
    const T* values = values_of(m);
    bool ready = plain_;
    for (int g = 1; g < G; ++g) ready &= values_of(m + g) == values + g * n_;
    for (int g = 0; !ready && g < G; ++g) weigh(roots_, values_of(m + g), n_, residuals + g * n_);
    projection_.template split<G>(basis_, ready ? values : residuals, 1, after(out.effects, m * p_),
                                  after(out.fitted, m * n_), residuals, values_of(m + G - 1) + n_);
    for (int g = 0; g < G; ++g, residuals += n_) {
      for (const Index i : settled_) residuals[i] = 0;
      if (out.totals.needs_residuals() || out.totals.needs_design()) {
        put(totals_.store(residuals, out.totals.of_model(m + g)).sse, out.sse, m + g);
      } else if (out.sse) {
        out.sse[m + g] = dot(residuals, residuals, n_);
      }
    }
  }

  // A row that is not in use may hold anything.
  static void weigh(const T* roots, const T* values, Index n, T* out) {
    Index i = 0;
    for (; i + kLanes<T> <= n; i += kLanes<T>) {
      const Vector<T> root = read(roots + i);
      write(root > 0 ? root * read(values + i) : Vector<T>{}, out + i);
    }
    for (; i < n; ++i) out[i] = roots[i] > 0 ? roots[i] * values[i] : 0;
  }

 private:
  const Index n_, p_;
  const T *roots_ = nullptr, *basis_ = nullptr;
  bool plain_ = false;  // every row is in use, with weight 1
  Projection<T> projection_;
  SharedTotals<T> totals_;
  std::vector<Index> settled_;  // the cases of leverage 1
  Scratch<T> spare_;
};

}  // namespace residax
