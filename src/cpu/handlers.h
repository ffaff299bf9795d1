// A handler checks its buffers and loops over the batch. The arithmetic is in the other headers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <string_view>
#include <utility>
#include <vector>

#include "batch.h"
#include "draws.h"
#include "model.h"
#include "projection.h"
#include "pulls.h"
#include "respond.h"
#include "responses.h"
#include "reweighting.h"
#include "sampling.h"
#include "sort.h"
#include "tails.h"
#include "threads.h"
#include "totals.h"

namespace residax {

inline Tolerances tolerances_of(const Call& call) {
  return {call.setting<double>("noise"), call.setting<double>("alias"), call.setting<double>("cancellation"),
          call.setting<double>("inflation"), call.setting<std::int64_t>("passes")};
}

// Solves `input(m)` for each model of the batch. With `shared`, neighbours differ only in their response.
template <class T, class F>
void each_model(const Call& call, const Batch& batch, Index n, Index p, bool shared, const Output<T>& out,
                const F& input) {
  const Index work = n * (p + 8) * (p + 8) + 10'000;
  const Tolerances tolerances = tolerances_of(call);
  // A few large models go in turn, each on every core. The rest go side by side, several at a time.
  const bool alone = work > 8 * kWorkPerThread && batch.count < 4 * (spare_cores + 1);
  const Index run = divide_up(kWorkPerThread, work);
  share(alone ? 1 : std::min(batch.count, batch.count * work / kWorkPerThread), [&](const auto& next) {
    Model<T> model(n, p, tolerances, alone);
    Responses<T> responses(n, p, tolerances);
    Lender<T> lender(n, tolerances.noise);
    for (Index first = next() * run; first < batch.count; first = next() * run) {
      for (Index m = first; m < std::min(first + run, batch.count); ++m) {
        const Output<T> own = out.of_model(m, n, p);
        if (shared && responses.attempt(model, input(m), own)) continue;
        lender.with_totals(own, [&](const Output<T>& lent) { model.solve(input(m), lent); });
      }
    }
  });
}

template <class T>
SpanOutput<T> span_output(Results& out, const Batch& batch, Index n, Index p) {
  return {batch.write<T>(out["basis"], p * n),    batch.write<T>(out["inverse"], p * p),
          batch.write<T>(out["norms"], p),        batch.write<bool>(out["kept"], p),
          batch.write<bool>(out["estimable"], p), batch.write<bool>(out["converged"], 1)};
}

template <class T>
TotalsOutput<T> totals_output(Results& out, const Batch& batch) {
  const auto number = [&](std::string_view name) { return batch.write<T>(out[name], 1); };
  return {number("press"),
          number("most_movement"),
          number("most_taken"),
          number("least_left"),
          number("most_leverage"),
          number("least_slack"),
          number("least_positive_slack"),
          batch.write<std::int32_t>(out["most_influential"], 1)};
}

template <class T>
Output<T> solution_output(Results& out, const Batch& batch, Index n, Index p) {
  Output<T> to{};
  to.span = span_output<T>(out, batch, n, p);
  to.mask = batch.write<bool>(out["mask"], n);
  to.missing = batch.write<bool>(out["missing"], 1);
  to.invalid = batch.write<bool>(out["invalid"], 1);
  to.leverage = batch.write<T>(out["leverage"], n);
  to.coef = batch.write<T>(out["coef"], p);
  to.effects = batch.write<T>(out["effects"], p);
  to.fitted = batch.write<T>(out["fitted"], n);
  to.sse = batch.write<T>(out["sse"], 1);
  to.constant = batch.write<T>(out["constant"], p);
  to.constant_sse = batch.write<T>(out["constant_sse"], 1);
  to.residuals = batch.write<T>(out["residuals"], n);
  to.slack = batch.write<T>(out["slack"], n);
  to.deleted_sse = batch.write<T>(out["deleted_sse"], n);
  to.totals = totals_output<T>(out, batch);
  return to;
}

template <class T>
void solve(Call& call) {
  require(call.in.size() == 5 && call.in[1].dimensions().size() >= 1 && call.in[4].dimensions().size() >= 1);
  const Batch batch(call.in, call.in[1].dimensions().size() - 1);
  const Index n = call.in[1].dimensions().back(), p = call.in[4].dimensions().back();
  const bool shared = call.setting<std::string_view>("mapped") == "01000";
  each_model<T>(call, batch, n, p, shared, solution_output<T>(call.out, batch, n, p), [&, &in = call.in](Index m) {
    return Input<T>{batch.find<T>(in[0], n * p, m), batch.read<T>(in[1], n, m),    batch.read<T>(in[2], n, m),
                    batch.read<bool>(in[3], n, m),  batch.read<bool>(in[4], p, m), nullptr};
  });
}

template <class T>
void orthonormalize(Call& call) {
  const Batch batch = call.batch(2, 2);
  const Index n = call.length(2), p = call.length(1);
  const std::vector<T> ones(n, 1);  // as the weights, and a response to ignore
  const auto every = std::make_unique<bool[]>(n);
  std::fill_n(every.get(), n, true);
  Output<T> only_span{};
  only_span.span = span_output<T>(call.out, batch, n, p);
  each_model<T>(call, batch, n, p, false, only_span, [&](Index m) {
    const T *Z = batch.read<T>(call.in[0], n * p, m), *floor = batch.read<T>(call.in[1], p, m);
    return Input<T>{Z, ones.data(), ones.data(), every.get(), nullptr, floor};
  });
}

// Calls `f(first, end)` for runs of `count` items that take `work` each, on as many threads as that deserves.
template <class F>
void in_runs(Index count, Index work, const F& f) {
  const Index run = divide_up(kWorkPerThread / 4, work + 1);
  share(std::min(count, count * work / kWorkPerThread), [&](const auto& next) {
    for (Index first = next() * run; first < count; first = next() * run) f(first, std::min(first + run, count));
  });
}

template <class T>
void sweep(Call& call) {
  const Batch batch = call.batch(2, 2);
  const Index p = call.length(1);
  const Tolerances tolerances = tolerances_of(call);
  T *unit = batch.write<T>(call.out["unit"], p * p), *inverse = batch.write<T>(call.out["inverse"], p * p);
  bool *kept = batch.write<bool>(call.out["kept"], p), *accurate = batch.write<bool>(call.out["accurate"], 1);
  in_runs(batch.count, 4 * (p + 8) * p * p, [&, &in = call.in](Index first, Index end) {
    Passes<T> passes;
    const auto store = [&](const T* from, T* to) {
      for (Index i = 0; to && i < p; ++i) std::copy_n(from + i * passes.stride, p, to + i * p);
    };
    for (Index m = first; m < end; ++m) {
      passes.floor.assign(batch.read<T>(in[1], p, m), batch.read<T>(in[1], p, m) + p);
      passes.start(0, tolerances);
      put(passes.sweep_once(batch.read<T>(in[0], p * p, m)), accurate, m);
      store(passes.unit(), after(unit, m * p * p)), store(passes.step, after(inverse, m * p * p));
      if (kept != nullptr) std::copy_n(passes.kept.begin(), p, kept + m * p);
    }
  });
}

template <class T>
void regress(Call& call) {
  const Batch batch = call.batch(2, 2);
  const Index n = call.length(1), p = call.length(2), rounds = call.setting<std::int64_t>("rounds");
  const bool shared = call.in[0].size_bytes() == n * p * sizeof(T);
  T *effects = batch.write<T>(call.out["effects"], p), *fitted = batch.write<T>(call.out["fitted"], n);
  T* residuals = batch.write<T>(call.out["residuals"], n);
  in_runs(batch.count, 2 * rounds * n * p, [&, &in = call.in](Index first, Index end) {
    Projection<T> projection(n, p);
    const auto split = [&](auto group, Index m) {
      projection.template split<group>(batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), rounds,
                                       after(effects, m * p), after(fitted, m * n), after(residuals, m * n));
    };
    shared ? in_blocks<3>(first, end, split) : in_blocks<1>(first, end, split);
  });
}

template <class T>
void respond(Call& call) {
  const Buffers& in = call.in;
  require(in.size() == 4 && in[2].dimensions().size() >= 2);
  const Batch batch(in, in[2].dimensions().size() - 2);
  const Index n = in[2].dimensions().back(), p = in[2].dimensions().last(2).front();
  const bool shared = in[1].size_bytes() + in[2].size_bytes() + in[3].size_bytes() == n * (p + 2) * sizeof(T);
  const typename Responder<T>::Output out{batch.write<T>(call.out["effects"], p), batch.write<T>(call.out["fitted"], n),
                                          batch.write<T>(call.out["residuals"], n), batch.write<T>(call.out["sse"], 1),
                                          totals_output<T>(call.out, batch)};
  const auto noise = call.setting<double>("noise");
  in_runs(batch.count, 2 * n * (p + 4), [&](Index first, Index end) {
    Responder<T> responder(n, p, noise);
    const auto take = [&](auto group, Index m) {
      if (m == first || !shared) {
        responder.set_design(batch.read<T>(in[1], n, m), batch.read<T>(in[2], p * n, m), batch.read<T>(in[3], n, m));
      }
      responder.template respond<group>(m, [&](Index k) { return batch.find<T>(in[0], n, k); }, out);
    };
    shared ? in_blocks<3>(first, end, take) : in_blocks<1>(first, end, take);
  });
}

template <class T>
void total_up(Call& call) {
  const Batch batch = call.batch(2, 1);
  const Index n = call.length(1);
  T* sse = batch.write<T>(call.out["sse"], 1);
  const TotalsOutput<T> out = totals_output<T>(call.out, batch);
  const auto noise = call.setting<double>("noise");
  in_runs(batch.count, 16 * n, [&, &in = call.in](Index first, Index end) {
    for (Index m = first; m < end; ++m) {
      const T *e = batch.read<T>(in[0], n, m), *h = batch.read<T>(in[1], n, m);
      put(total_model(n, noise, out.of_model(m), [=](auto get) { return std::pair(get(e), get(h)); }), sse, m);
    }
  });
}

template <class T>
void append(Call& call) {
  const Batch batch = call.batch(4, 1);
  const Index n = call.length(1);
  T *effects = batch.write<T>(call.out["effect"], 1), *sse = batch.write<T>(call.out["sse"], 1);
  const TotalsOutput<T> out = totals_output<T>(call.out, batch);
  const auto noise = call.setting<double>("noise");
  in_runs(batch.count, 20 * n, [&, &in = call.in](Index first, Index end) {
    for (Index m = first; m < end; ++m) {
      const T *rest = batch.read<T>(in[0], n, m), *e = batch.read<T>(in[2], n, m), *h = batch.read<T>(in[3], n, m);
      const T scale = *batch.read<T>(in[1], 1, m), effect = dot(rest, e, n) * scale;
      const auto updated = [=](auto get) {
        const Vector<T> added = get(rest) * scale;
        return std::pair(get(e) - effect * added, get(h) + added * added);
      };
      put(effect, effects, m), put(total_model(n, noise, out.of_model(m), updated), sse, m);
    }
  });
}

template <class T>
void reweight(Call& call) {
  const Batch batch = call.batch(3, 2);
  const Index n = call.length(1), p = call.length(2);
  const Tolerances tolerances = tolerances_of(call);
  T* fitted = batch.write<T>(call.out["fitted"], n);
  bool* kept = batch.write<bool>(call.out["kept"], p);
  in_runs(batch.count, n * p * (p + 8) / 2, [&, &in = call.in](Index first, Index end) {
    Reweighting<T> model(n, p, tolerances);
    for (Index m = first; m < end; ++m) {
      model.fit(batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), batch.read<T>(in[2], n, m),
                after(fitted, m * n), after(kept, m * p));
    }
  });
}

template <class T>
void pulls(Call& call) {
  const Batch batch = call.batch(2, 2);
  const Index n = call.length(1), p = call.length(2), height = 2048, bands = divide_up(n, height);
  T* out = batch.write<T>(call.out.only(), n * p);
  in_runs(batch.count * bands, std::min(n, height) * p * (p + 16) / 2, [&, &in = call.in](Index first, Index end) {
    Pulls<T> product(n, p);
    for (Index item = first; item < end; ++item) {
      const Index m = item / bands, start = item % bands * height;
      product.set_matrix(batch.read<T>(in[1], p * p, m));
      product.multiply(batch.read<T>(in[0], p * n, m), start, std::min(start + height, n), out + m * n * p);
    }
  });
}

template <class T>
void sort(Call& call) {
  const Batch batch = call.batch(1, 1);
  const Index n = call.length(1);
  T* out = batch.write<T>(call.out.only(), n);
  in_runs(n ? divide_up(batch.count, kLanes<T>) : 0, 256 * n, [&](Index first, Index end) {
    Scratch<Vector<T>> scratch;
    for (Index row = first * kLanes<T>; row < end * kLanes<T>; row += kLanes<T>) {
      const Index rows = std::min<Index>(kLanes<T>, batch.count - row);
      sort_rows(batch.read<T>(call.in[0], n, row), out + row * n, rows, n, scratch);
    }
  });
}

inline void tally(Call& call) {
  const Batch batch = call.batch(1, 1);
  const Index n = call.length(1);
  std::int32_t* counts = batch.write<std::int32_t>(call.out.only(), n);
  std::fill_n(counts, batch.count * n, 0);
  for (Index m = 0; m < batch.count; ++m) {
    const std::uint32_t* positions = batch.read<std::uint32_t>(call.in[0], n, m);
    for (Index i = 0; i < n; ++i) {
      if (positions[i] < n) ++counts[m * n + positions[i]];
    }
  }
}

template <class T>
void tails(Call& call) {
  const Batch batch = call.batch(3, 0);
  T* out = batch.write<T>(call.out.only(), 1);
  in_runs(batch.count, 4000, [&](Index first, Index end) {
    double a = 0, b = 0, peak = 0;
    for (Index i = first; i < end; ++i) {
      const auto given = [&](int k) { return *batch.read<T>(call.in[k], 1, i); };
      if (i == first || given(1) != a || given(2) != b) a = given(1), b = given(2), peak = log_peak(a, b);
      out[i] = static_cast<T>(log_tail(given(0), a, b, peak));
    }
  });
}

template <class T>
void quantiles(Call& call) {
  const Batch batch = call.batch(1, 0);
  const bool from_square = call.setting<bool>("from_square");
  T* out = batch.write<T>(call.out.only(), 1);
  in_runs(batch.count, 40, [&](Index first, Index end) {
    inverse_erf(batch.read<T>(call.in[0], 1, first), out + first, end - first, from_square);
  });
}

template <class Word>
void bits(Call& call) {
  const Batch batch = call.batch(1, 1);
  const Index size = call.out.only()->element_count() / std::max<Index>(batch.count, 1);
  require(size <= std::numeric_limits<std::uint32_t>::max());
  Word* out = batch.write<Word>(call.out.only(), size);
  in_runs(batch.count, 20 * size, [&](Index first, Index end) {
    for (Index m = first; m < end; ++m) threefry(batch.read<std::uint32_t>(call.in[0], 2, m), out + m * size, size);
  });
}

// The arguments are a key, one or two parameters with one entry or one for each draw, and the draws' positions.
template <class T, void kSampler(sampling::Block&, double*)>
void draw(Call& call) {
  const Buffers& in = call.in;
  require(in.size() == 3 || in.size() == 4);
  const Batch batch = call.batch(in.size(), 1);
  const Index n = in.back().dimensions().back();
  T* out = batch.write<T>(call.out.only(), n);
  in_runs(batch.count * n, 100, [&](Index next, Index end) {
    sampling::Block block;
    sampling::Values draws;
    for (; next < end; next += block.size) {
      block.size = std::min(sampling::kBlock, end - next);
      for (Index filled = 0, length = 0; filled < block.size; filled += length) {
        const Index m = (next + filled) / n, first = (next + filled) % n;
        length = std::min(n - first, block.size - filled);
        for (const int k : {0, 1})
          std::fill_n(block.keys[k] + filled, length, batch.read<std::uint32_t>(in[0], 2, m)[k]);
        std::copy_n(batch.read<std::uint32_t>(in.back(), n, m) + first, length, block.positions + filled);
        for (std::size_t k = 1; k + 1 < in.size(); ++k) {
          double* values = (k == 1 ? block.a : block.b) + filled;
          if (in[k].dimensions().back() == 1) {
            std::fill_n(values, length, *batch.read<T>(in[k], 1, m));
          } else {
            std::copy_n(batch.read<T>(in[k], n, m) + first, length, values);
          }
        }
      }
      kSampler(block, draws);
      std::copy_n(draws, block.size, out + next);
    }
  });
}

inline void order(Call& call) {
  const Batch batch = call.batch(2, 1);
  const Index n = call.in[1].dimensions().back();
  std::uint32_t* out = batch.write<std::uint32_t>(call.out.only(), n);
  in_runs(batch.count, 100 * n, [&, &in = call.in](Index first, Index end) {
    sampling::Shuffler shuffler(n);
    for (Index m = first; m < end; ++m) {
      shuffler.order(batch.read<std::uint32_t>(in[0], 2, m), batch.read<std::uint32_t>(in[1], n, m), out + m * n);
    }
  });
}

// The arguments are each model's row, the addresses of the results, and then a part for each of those.
inline void store(Call& call) {
  const Buffers& in = call.in;
  require(in.size() > 2);
  const Batch batch = call.batch(in.size(), 0);
  std::uint32_t* rows = batch.write<std::uint32_t>(call.out.only(), 1);
  for (Index m = 0; m < batch.count; ++m) rows[m] = *batch.read<std::uint32_t>(in[0], 1, m);
  const Index parts = static_cast<Index>(in.size()) - 2;
  bool in_a_row = in[1].element_count() == 2 * (in.size() - 2);
  for (Index m = 0; m < batch.count; ++m) in_a_row &= rows[m] == rows[0] + m;
  for (Index k = 0; k < parts; ++k) {
    const Index bytes = batch.bytes_for_each(in[k + 2]);
    const Index run = in_a_row && static_cast<Index>(in[k + 2].size_bytes()) == batch.count * bytes ? batch.count : 1;
    for (Index m = 0; bytes && m < batch.count; m += run) {
      char* result = at_address<char>(batch.read<std::uint32_t>(in[1], 2 * parts, m) + 2 * k);
      std::memcpy(result + rows[m] * bytes, batch.read<char>(in[k + 2], bytes, m), run * bytes);
    }
  }
}

}  // namespace residax
