// Share work between the calling thread and the cores that nothing else of ours is using.
//
// The helpers are threads of our own. A handler that waited for tasks on XLA's pool, while itself holding one of that
// pool's threads, could wait for ever.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "lanes.h"

namespace residax {

// Python sets this to the number of cores less one, and lowers it while an engine runs threads of its own.
inline std::atomic<int> spare_cores{0};

// A thread takes some tens of microseconds to start, so it should have this many multiply-adds to do.
constexpr Index kWorkPerThread = 2'000'000;

// Runs `work(next)` on up to `threads` threads. `next()` hands out the numbers from 0, each to one thread.
template <class F>
void share(Index threads, const F& work) {
  std::atomic<Index> taken{0};
  const auto next = [&] { return taken.fetch_add(1, std::memory_order_relaxed); };
  int spare = spare_cores.load(), borrowed = 0;
  do {
    borrowed = static_cast<int>(std::min<Index>(spare, threads - 1));
    if (borrowed <= 0) return work(next);
  } while (!spare_cores.compare_exchange_weak(spare, spare - borrowed));

  std::exception_ptr failure;
  std::mutex lock;
  const auto guarded = [&] {
    try {
      work(next);
    } catch (...) {
      const std::lock_guard<std::mutex> guard(lock);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  try {
    for (int i = 0; i < borrowed; ++i) helpers.emplace_back(guarded);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): the threads that did start will do it all
  }
  guarded();
  for (std::thread& helper : helpers) helper.join();
  spare_cores += borrowed;
  if (failure) std::rethrow_exception(failure);
}

}  // namespace residax
