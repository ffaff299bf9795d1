// What Python and XLA see of the library: the table of handlers, each bound to XLA's calling convention.
#include <exception>
#include <string>
#include <string_view>
#include <utility>

#include "handlers.h"
#include "xla/ffi/api/ffi.h"

namespace residax {
namespace {

// Calls kWide or kNarrow, as the arrays have 64 or 32 bits. No exception may reach XLA.
template <auto kWide, auto kNarrow>
ffi::Error handle(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary settings) {
  try {
    Buffers in, out;
    for (std::size_t i = 0; i < arguments.size(); ++i) in.push_back(*arguments.get<ffi::AnyBuffer>(i));
    for (std::size_t i = 0; i < results.size(); ++i) out.push_back(**results.get<ffi::AnyBuffer>(i));
    for (const ffi::AnyBuffer& result : out) prefer_huge_pages(result.untyped_data(), result.size_bytes());
    const auto names = settings.get<std::string_view>("results");
    require(!in.empty() && !out.empty() && names.has_value());
    // The first of several arguments may be addresses.
    const bool wide = in[in.size() > 1].element_type() == ffi::F64 || out[0].element_type() == ffi::U64;
    Call call{std::move(in), Results(std::move(out), *names), settings};
    (wide ? kWide : kNarrow)(call);
    require(call.out.all_taken());
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("residax's CPU kernel failed: ") + error.what());
  }
}

template <auto kWide, auto kNarrow>
XLA_FFI_Error* bound(XLA_FFI_CallFrame* frame) {
  XLA_FFI_DEFINE_HANDLER(handler, (handle<kWide, kNarrow>), ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs());
  return handler(frame);
}

template <auto kSampler>
constexpr XLA_FFI_Handler* drawn = bound<draw<double, kSampler>, draw<float, kSampler>>;

// `numerics/library.py` reads this layout.
struct Entry {
  const char* name;
  XLA_FFI_Handler* handler;
};

constexpr Entry kHandlers[] = {
    {"residax_solve", bound<solve<double>, solve<float>>},
    {"residax_orthonormalize", bound<orthonormalize<double>, orthonormalize<float>>},
    {"residax_sweep", bound<sweep<double>, sweep<float>>},
    {"residax_regress", bound<regress<double>, regress<float>>},
    {"residax_respond", bound<respond<double>, respond<float>>},
    {"residax_append", bound<append<double>, append<float>>},
    {"residax_total", bound<total_up<double>, total_up<float>>},
    {"residax_reweight", bound<reweight<double>, reweight<float>>},
    {"residax_pulls", bound<pulls<double>, pulls<float>>},
    {"residax_sort", bound<sort<double>, sort<float>>},
    {"residax_tally", bound<tally, tally>},
    {"residax_log_tail", bound<tails<double>, tails<float>>},
    {"residax_erf_inv", bound<quantiles<double>, quantiles<float>>},
    {"residax_bits", bound<bits<std::uint64_t>, bits<std::uint32_t>>},
    {"residax_t", drawn<sampling::t>},
    {"residax_gamma", drawn<sampling::gamma>},
    {"residax_beta", drawn<sampling::beta>},
    {"residax_poisson", drawn<sampling::count>},
    {"residax_binomial", drawn<sampling::binomial>},
    {"residax_order", bound<order, order>},
    {"residax_store", bound<store, store>},
    {nullptr, nullptr},
};

}  // namespace
}  // namespace residax

#pragma GCC visibility push(default)

// The last entry has no name.
extern "C" const void* residax_handlers() { return residax::kHandlers; }

// The digest of these files, from CMakeLists.txt.
extern "C" const char* residax_source() { return RESIDAX_SOURCE; }

extern "C" void residax_add_spare_cores(int count) { residax::spare_cores += count; }

extern "C" bool residax_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

extern "C" bool residax_has_avx512() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#else
  return false;
#endif
}

#pragma GCC visibility pop
