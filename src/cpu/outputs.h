// Where one model's results go. A result that nobody reads is null.
#pragma once

#include <cstdint>

#include "lanes.h"

namespace residax {

template <class T>
T* after(T* result, Index entries) {
  return result ? result + entries : nullptr;
}

template <class T>
struct SpanOutput {
  T *basis, *inverse, *norms;
  bool *kept, *estimable, *converged;
};

template <class T>
struct TotalsOutput {
  T *press, *most_movement, *most_taken, *least_left, *most_leverage, *least_slack, *least_positive_slack;
  std::int32_t* most_influential;

  TotalsOutput of_model(Index m) const {
    return {
        after(press, m),         after(most_movement, m), after(most_taken, m),           after(least_left, m),
        after(most_leverage, m), after(least_slack, m),   after(least_positive_slack, m), after(most_influential, m)};
  }

  bool needs_residuals() const { return press || most_movement || most_taken || least_left || most_influential; }
  bool needs_design() const { return most_leverage || least_slack || least_positive_slack; }
};

template <class T>
struct Output {
  bool *mask, *missing, *invalid;
  SpanOutput<T> span;
  T *leverage, *coef, *effects, *fitted, *sse, *constant, *constant_sse, *residuals, *slack, *deleted_sse;
  TotalsOutput<T> totals;

  // These results for a later model of the batch.
  Output of_model(Index m, Index n, Index p) const {
    Output later = *this;
    const auto skip = [m](Index size, auto*&... results) { ((results = after(results, m * size)), ...); };
    skip(1, later.missing, later.invalid, later.span.converged, later.sse, later.constant_sse);
    skip(n, later.mask, later.leverage, later.fitted, later.residuals, later.slack, later.deleted_sse);
    skip(p, later.span.norms, later.span.kept, later.span.estimable, later.coef, later.effects, later.constant);
    skip(p * p, later.span.inverse), skip(p * n, later.span.basis);
    later.totals = totals.of_model(m);
    return later;
  }

  bool needs_response() const { return coef || effects || constant || needs_residuals(); }
  bool needs_residuals() const { return fitted || sse || constant_sse || needs_deletion(); }
  bool needs_deletion() const { return leverage || residuals || slack || deleted_sse; }
};

template <class Value>
void put(Value value, Value* out, Index place = 0) {
  if (out) out[place] = value;
}

}  // namespace residax
