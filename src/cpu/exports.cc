// What Python and XLA see of the library: the table of handlers, each bound to XLA's calling convention.
#include <cstdint>
#include <exception>
#include <string>

#include "handlers.h"
#include "xla/ffi/api/ffi.h"

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(residax::Tolerances, ffi::StructMember<double>("noise"),
                                      ffi::StructMember<double>("alias"), ffi::StructMember<double>("cancellation"),
                                      ffi::StructMember<double>("inflation"),
                                      ffi::StructMember<std::int64_t>("passes"));

namespace residax {
namespace {

// Calls kWide or kNarrow, as the arrays have 64 or 32 bits. No exception may reach XLA.
template <auto kWide, auto kNarrow, class... Settings>
ffi::Error handle(ffi::RemainingArgs arguments, ffi::RemainingRets results, Settings... settings) {
  try {
    Buffers in, out;
    for (std::size_t i = 0; i < arguments.size(); ++i) in.push_back(*arguments.get<ffi::AnyBuffer>(i));
    for (std::size_t i = 0; i < results.size(); ++i) out.push_back(**results.get<ffi::AnyBuffer>(i));
    for (const ffi::AnyBuffer& result : out) prefer_huge_pages(result.untyped_data(), result.size_bytes());
    require(!in.empty() && !out.empty());
    const bool wide = in[0].element_type() == ffi::F64 || out[0].element_type() == ffi::U64;
    (wide ? kWide : kNarrow)(in, out, settings...);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("residax's CPU kernel failed: ") + error.what());
  }
}

auto binding() { return ffi::Ffi::Bind().RemainingArgs().RemainingRets(); }

template <auto kWide, auto kNarrow>
XLA_FFI_Error* plain(XLA_FFI_CallFrame* frame) {
  XLA_FFI_DEFINE_HANDLER(bound, (handle<kWide, kNarrow>), binding());
  return bound(frame);
}

template <auto kWide, auto kNarrow>
XLA_FFI_Error* with_tolerances(XLA_FFI_CallFrame* frame) {
  XLA_FFI_DEFINE_HANDLER(bound, (handle<kWide, kNarrow, Tolerances>), binding().Attrs<Tolerances>());
  return bound(frame);
}

template <auto kWide, auto kNarrow>
XLA_FFI_Error* with_rounds(XLA_FFI_CallFrame* frame) {
  XLA_FFI_DEFINE_HANDLER(bound, (handle<kWide, kNarrow, Index>), binding().Attr<Index>("rounds"));
  return bound(frame);
}

template <auto kWide, auto kNarrow>
XLA_FFI_Error* with_square(XLA_FFI_CallFrame* frame) {
  XLA_FFI_DEFINE_HANDLER(bound, (handle<kWide, kNarrow, bool>), binding().Attr<bool>("from_square"));
  return bound(frame);
}

// `numerics/library.py` reads this layout.
struct Entry {
  const char* name;
  XLA_FFI_Handler* handler;
};

constexpr Entry kHandlers[] = {
    {"residax_solve", with_tolerances<solve<double>, solve<float>>},
    {"residax_orthonormalize", with_tolerances<orthonormalize<double>, orthonormalize<float>>},
    {"residax_sweep", with_tolerances<sweep<double>, sweep<float>>},
    {"residax_regress", with_rounds<regress<double>, regress<float>>},
    {"residax_reweight", with_tolerances<reweight<double>, reweight<float>>},
    {"residax_pulls", plain<pulls<double>, pulls<float>>},
    {"residax_sort", plain<sort<double>, sort<float>>},
    {"residax_tally", plain<tally, tally>},
    {"residax_log_tail", plain<tails<double>, tails<float>>},
    {"residax_erf_inv", with_square<quantiles<double>, quantiles<float>>},
    {"residax_bits", plain<bits<std::uint64_t>, bits<std::uint32_t>>},
    {nullptr, nullptr},
};

}  // namespace
}  // namespace residax

#pragma GCC visibility push(default)

// The last entry has no name.
extern "C" const void* residax_handlers() { return residax::kHandlers; }

extern "C" void residax_add_spare_cores(int count) { residax::spare_cores += count; }

extern "C" bool residax_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

#pragma GCC visibility pop
