// What XLA and Python call. A handler checks its buffers and loops over the batch; the arithmetic is in the headers.
#include <algorithm>
#include <exception>
#include <stdexcept>
#include <vector>

#include "model.h"
#include "sort.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace residax {
namespace {

void require(bool condition) {
  if (!condition) throw std::invalid_argument("a buffer has the wrong shape or type");
}

// The axes that count models. Every argument has them all, each at its full length or at length 1.
class Batch {
 public:
  Batch(const std::vector<ffi::AnyBuffer>& arguments, std::size_t axes) : shape_(axes, 1) {
    for (const ffi::AnyBuffer& argument : arguments) {
      require(argument.dimensions().size() >= axes);
      for (std::size_t axis = 0; axis < axes; ++axis) {
        const Index length = argument.dimensions()[axis];
        require(length == 1 || shape_[axis] == 1 || length == shape_[axis]);
        if (length != 1) shape_[axis] = length;
      }
    }
    for (const Index length : shape_) count *= length;
  }

  // One model's part of an argument that has `size` entries for each.
  template <class T>
  const T* read(const ffi::AnyBuffer& argument, Index size, Index model) const {
    Index offset = 0;
    for (std::size_t axis = shape_.size(); axis-- > 0; model /= shape_[axis]) {
      const Index length = argument.dimensions()[axis];
      if (length > 1) offset += model % length * size, size *= length;
    }
    require(argument.size_bytes() == size * sizeof(T));
    return static_cast<const T*>(argument.untyped_data()) + offset;
  }

  // The same of a result, or null if it is empty because nobody reads it.
  template <class T>
  T* write(const ffi::AnyBuffer& result, Index size, Index model) const {
    if (result.size_bytes() == 0) return nullptr;
    require(result.size_bytes() == count * size * sizeof(T));
    return static_cast<T*>(result.untyped_data()) + model * size;
  }

  Index count = 1;

 private:
  std::vector<Index> shape_;
};

using Buffers = std::vector<ffi::AnyBuffer>;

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
  require(in.size() == 5 && out.size() == 18);
  each_model<T>(in, tolerances, [&](Model<T>& model, Index m, const Batch& batch, Index n, Index p) {
    const auto numbers = [&](int i, Index size) { return batch.write<T>(out[i], size, m); };
    const auto flags = [&](int i, Index size) { return batch.write<bool>(out[i], size, m); };
    model.solve({batch.read<T>(in[0], n * p, m), batch.read<T>(in[1], n, m), batch.read<T>(in[2], n, m),
                 batch.read<bool>(in[3], n, m), batch.read<bool>(in[4], p, m), nullptr},
                {flags(0, n), flags(1, 1), flags(2, 1), span_output<T>(&out[3], m, batch, n, p), numbers(9, n),
                 numbers(10, p), numbers(11, n), numbers(12, 1), numbers(13, p), numbers(14, 1), numbers(15, n),
                 numbers(16, n), numbers(17, n)});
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

template <class T>
void sort(const Buffers& in, const Buffers& out) {
  require(in.size() == 1 && out.size() == 1 && in[0].dimensions().size() >= 1);
  require(out[0].size_bytes() == in[0].size_bytes());
  if (in[0].size_bytes() == 0) return;
  const Index size = in[0].element_count(), n = in[0].dimensions().back(), rows = size / n;
  const T* from = static_cast<const T*>(in[0].untyped_data());
  T* to = static_cast<T*>(out[0].untyped_data());
  share(std::min(divide_up(rows, kLanes<T>), 64 * size / kWorkPerThread), [&](const auto& next) {
    Scratch<Vector<T>> scratch;
    for (Index row = next() * kLanes<T>; row < rows; row = next() * kLanes<T>) {
      sort_rows(from + row * n, to + row * n, std::min<Index>(kLanes<T>, rows - row), n, scratch);
    }
  });
}

// Calls `f(zero, arguments, results)` with a zero of the first argument's type. No exception may reach XLA.
template <class F>
ffi::Error handle(ffi::RemainingArgs arguments, ffi::RemainingRets results, const F& f) {
  try {
    Buffers in, out;
    for (std::size_t i = 0; i < arguments.size(); ++i) in.push_back(*arguments.get<ffi::AnyBuffer>(i));
    for (std::size_t i = 0; i < results.size(); ++i) out.push_back(**results.get<ffi::AnyBuffer>(i));
    for (const ffi::AnyBuffer& result : out) prefer_huge_pages(result.untyped_data(), result.size_bytes());
    require(!in.empty() && (in[0].element_type() == ffi::F64 || in[0].element_type() == ffi::F32));
    in[0].element_type() == ffi::F64 ? f(0.0, in, out) : f(0.0F, in, out);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("residax's CPU kernel failed: ") + error.what());
  }
}

template <bool kWithResponse>
ffi::Error model_handler(ffi::RemainingArgs arguments, ffi::RemainingRets results, double noise, double alias,
                         double cancellation, double inflation, Index passes) {
  return handle(arguments, results, [&](auto zero, const Buffers& in, const Buffers& out) {
    using T = decltype(zero);
    (kWithResponse ? solve<T> : orthonormalize<T>)(in, out, {noise, alias, cancellation, inflation, passes});
  });
}

auto model_binding() {
  return ffi::Ffi::Bind()
      .RemainingArgs()
      .RemainingRets()
      .Attr<double>("noise")
      .Attr<double>("alias")
      .Attr<double>("cancellation")
      .Attr<double>("inflation")
      .Attr<Index>("passes");
}

ffi::Error sort_handler(ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  return handle(arguments, results,
                [](auto zero, const Buffers& in, const Buffers& out) { sort<decltype(zero)>(in, out); });
}

}  // namespace
}  // namespace residax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(residax_solve, residax::model_handler<true>, residax::model_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(residax_orthonormalize, residax::model_handler<false>, residax::model_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(residax_sort, residax::sort_handler, ffi::Ffi::Bind().RemainingArgs().RemainingRets());

extern "C" void residax_add_spare_cores(int count) { residax::spare_cores += count; }

extern "C" bool residax_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

#pragma GCC visibility pop
