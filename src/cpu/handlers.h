// A handler checks its buffers and loops over the batch. The arithmetic is in the other headers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <memory>
#include <vector>

#include "batch.h"
#include "draws.h"
#include "model.h"
#include "projection.h"
#include "pulls.h"
#include "reweighting.h"
#include "sort.h"
#include "tails.h"
#include "threads.h"

namespace residax {

// Calls `f(model, number, batch, n, p)` for each design of the first argument.
template <class T, class F>
void each_model(const Buffers& in, const Tolerances& tolerances, const F& f) {
  const auto shape = in[0].dimensions();
  require(shape.size() >= 2);
  const Batch batch(in, shape.size() - 2);
  const Index n = shape[shape.size() - 2], p = shape.back(), work = n * (p + 8) * (p + 8) + 10'000;
  // A few large models go in turn, each on every core. The rest go side by side, several at a time.
  const bool alone = work > 8 * kWorkPerThread && batch.count < 4 * (spare_cores + 1);
  const Index run = divide_up(kWorkPerThread / 4, work);
  share(alone ? 1 : std::min(batch.count, batch.count * work / kWorkPerThread), [&](const auto& next) {
    Model<T> model(n, p, tolerances, alone);
    for (Index first = next() * run; first < batch.count; first = next() * run) {
      for (Index m = first; m < std::min(first + run, batch.count); ++m) f(model, m, batch, n, p);
    }
  });
}

template <class T>
SpanOutput<T> span_output(const ffi::AnyBuffer* out, Index m, const Batch& batch, Index n, Index p) {
  return {batch.write<T>(out[0], p * n, m), batch.write<T>(out[1], p * p, m), batch.write<T>(out[2], p, m),
          batch.write<bool>(out[3], p, m),  batch.write<bool>(out[4], p, m),  batch.write<bool>(out[5], 1, m)};
}

template <class T>
void solve(const Buffers& in, const Buffers& out, const Tolerances& tolerances) {
  require(in.size() == 5 && out.size() == 19);
  each_model<T>(in, tolerances, [&](Model<T>& model, Index m, const Batch& batch, Index n, Index p) {
    const auto numbers = [&](int i, Index size) { return batch.write<T>(out[i], size, m); };
    const auto flags = [&](int i, Index size) { return batch.write<bool>(out[i], size, m); };
    model.solve({batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), batch.read<T>(in[2], n, m),
                 batch.read<bool>(in[3], n, m), batch.read<bool>(in[4], p, m), nullptr},
                {flags(0, n), flags(1, 1), flags(2, 1), span_output<T>(&out[3], m, batch, n, p), numbers(9, n),
                 numbers(10, p), numbers(11, p), numbers(12, n), numbers(13, 1), numbers(14, p), numbers(15, 1),
                 numbers(16, n), numbers(17, n), numbers(18, n)});
  });
}

template <class T>
void orthonormalize(const Buffers& in, const Buffers& out, const Tolerances& tolerances) {
  require(in.size() == 2 && out.size() == 6 && in[0].dimensions().size() >= 2);
  const std::vector<T> ones(in[0].dimensions().last(2).front(), 1);  // as the weights, and a response to ignore
  const auto every = std::make_unique<bool[]>(ones.size());
  std::fill_n(every.get(), ones.size(), true);
  each_model<T>(in, tolerances, [&](Model<T>& model, Index m, const Batch& batch, Index n, Index p) {
    Output<T> only_span{};
    only_span.span = span_output<T>(out.data(), m, batch, n, p);
    const T *Z = batch.read<T>(in[0], n * p, m), *floor = batch.read<T>(in[1], p, m);
    model.solve({Z, ones.data(), ones.data(), every.get(), nullptr, floor}, only_span);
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
void sweep(const Buffers& in, const Buffers& out, const Tolerances& tolerances) {
  require(in.size() == 2 && out.size() == 4 && in[1].dimensions().size() >= 1);
  const Batch batch(in, in[1].dimensions().size() - 1);
  const Index p = in[1].dimensions().back();
  in_runs(batch.count, 4 * (p + 8) * p * p, [&](Index first, Index end) {
    Passes<T> passes;
    for (Index m = first; m < end; ++m) {
      passes.floor.assign(batch.read<T>(in[1], p, m), batch.read<T>(in[1], p, m) + p);
      passes.start(0, tolerances);
      const bool accurate = passes.sweep_once(batch.read<T>(in[0], p * p, m));
      for (int k : {0, 1}) {
        T* to = batch.write<T>(out[k], p * p, m);
        const T* from = k ? passes.step : passes.unit();
        for (Index i = 0; to && i < p; ++i) std::copy_n(from + i * passes.stride, p, to + i * p);
      }
      if (bool* kept = batch.write<bool>(out[2], p, m)) std::copy_n(passes.kept.begin(), p, kept);
      if (bool* flag = batch.write<bool>(out[3], 1, m)) *flag = accurate;
    }
  });
}

template <class T>
void regress(const Buffers& in, const Buffers& out, Index rounds) {
  require(in.size() == 2 && out.size() == 3 && in[0].dimensions().size() >= 2);
  const Batch batch(in, in[0].dimensions().size() - 2);
  const Index n = in[0].dimensions().back(), p = in[0].dimensions().last(2).front();
  const bool shared = in[0].size_bytes() == n * p * sizeof(T);
  in_runs(batch.count, 2 * rounds * n * p, [&](Index first, Index end) {
    Projection<T> projection(n, p);
    const auto split = [&](auto group, Index m) {
      projection.template split<group>(batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), rounds,
                                       batch.write<T>(out[0], p, m), batch.write<T>(out[1], n, m),
                                       batch.write<T>(out[2], n, m));
    };
    shared ? in_blocks<3>(first, end, split) : in_blocks<1>(first, end, split);
  });
}

template <class T>
void reweight(const Buffers& in, const Buffers& out, const Tolerances& tolerances) {
  require(in.size() == 3 && out.size() == 2 && in[0].dimensions().size() >= 2);
  const Batch batch(in, in[0].dimensions().size() - 2);
  const Index n = in[0].dimensions().back(), p = in[0].dimensions().last(2).front();
  in_runs(batch.count, n * p * (p + 8) / 2, [&](Index first, Index end) {
    Reweighting<T> model(n, p, tolerances);
    for (Index m = first; m < end; ++m) {
      model.fit(batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), batch.read<T>(in[2], n, m),
                batch.write<T>(out[0], n, m), batch.write<bool>(out[1], p, m));
    }
  });
}

template <class T>
void pulls(const Buffers& in, const Buffers& out) {
  require(in.size() == 2 && out.size() == 1 && in[0].dimensions().size() >= 2);
  const Batch batch(in, in[0].dimensions().size() - 2);
  const Index n = in[0].dimensions().back(), p = in[0].dimensions().last(2).front();
  const Index height = 2048, bands = divide_up(n, height);
  in_runs(batch.count * bands, std::min(n, height) * p * (p + 16) / 2, [&](Index first, Index end) {
    Pulls<T> product(n, p);
    for (Index item = first; item < end; ++item) {
      const Index m = item / bands, start = item % bands * height;
      product.set_matrix(batch.read<T>(in[1], p * p, m));
      product.multiply(batch.read<T>(in[0], p * n, m), start, std::min(start + height, n),
                       batch.write<T>(out[0], n * p, m));
    }
  });
}

template <class T>
void sort(const Buffers& in, const Buffers& out) {
  require(in.size() == 1 && out.size() == 1 && in[0].dimensions().size() >= 1);
  const Batch batch(in, in[0].dimensions().size() - 1);
  const Index n = in[0].dimensions().back();
  in_runs(n ? divide_up(batch.count, kLanes<T>) : 0, 256 * n, [&](Index first, Index end) {
    Scratch<Vector<T>> scratch;
    for (Index row = first * kLanes<T>; row < end * kLanes<T>; row += kLanes<T>) {
      const Index rows = std::min<Index>(kLanes<T>, batch.count - row);
      sort_rows(batch.read<T>(in[0], n, row), batch.write<T>(out[0], n, row), rows, n, scratch);
    }
  });
}

inline void tally(const Buffers& in, const Buffers& out) {
  require(in.size() == 1 && out.size() == 1 && in[0].dimensions().size() >= 1);
  const Batch batch(in, in[0].dimensions().size() - 1);
  const Index n = in[0].dimensions().back();
  for (Index m = 0; m < batch.count; ++m) {
    const std::uint32_t* positions = batch.read<std::uint32_t>(in[0], n, m);
    std::int32_t* counts = batch.write<std::int32_t>(out[0], n, m);
    std::fill_n(counts, n, 0);
    for (Index i = 0; i < n; ++i) {
      if (positions[i] < n) ++counts[positions[i]];
    }
  }
}

template <class T>
void tails(const Buffers& in, const Buffers& out) {
  require(in.size() == 3 && out.size() == 1);
  const Batch batch(in, in[0].dimensions().size());
  in_runs(batch.count, 4000, [&](Index first, Index end) {
    for (Index i = first; i < end; ++i) {
      const auto given = [&](int k) { return *batch.read<T>(in[k], 1, i); };
      *batch.write<T>(out[0], 1, i) = static_cast<T>(log_tail(given(0), given(1), given(2)));
    }
  });
}

template <class T>
void quantiles(const Buffers& in, const Buffers& out, bool from_square) {
  require(in.size() == 1 && out.size() == 1);
  const Batch batch(in, in[0].dimensions().size());
  in_runs(batch.count, 40, [&](Index first, Index end) {
    inverse_erf(batch.read<T>(in[0], 1, first), batch.write<T>(out[0], 1, first), end - first, from_square);
  });
}

template <class Word>
void bits(const Buffers& in, const Buffers& out) {
  require(in.size() == 1 && out.size() == 1 && in[0].dimensions().size() >= 1);
  const Batch batch(in, in[0].dimensions().size() - 1);
  const Index size = out[0].element_count() / std::max<Index>(batch.count, 1);
  require(size <= std::numeric_limits<std::uint32_t>::max());
  in_runs(batch.count, 20 * size, [&](Index first, Index end) {
    for (Index m = first; m < end; ++m) {
      threefry(batch.read<std::uint32_t>(in[0], 2, m), batch.write<Word>(out[0], size, m), size);
    }
  });
}

}  // namespace residax
