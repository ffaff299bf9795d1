// Vectors as wide as the instructions that this copy of the library is compiled for, and memory to hold them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>

#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace residax {

using Index = std::int64_t;

#if defined(RESIDAX_VECTOR_BYTES)  // to test the widest layout on a processor that lacks it
constexpr int kVectorBytes = RESIDAX_VECTOR_BYTES;
#elif defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
};

template <class T>
using Vector = typename VectorOf<T>::Type;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
T total(Vector<T> vector) {
  typedef T Half __attribute__((vector_size(kVectorBytes / 2)));
  Half halves[2];
  std::memcpy(halves, &vector, sizeof(vector));
  const Half half = halves[0] + halves[1];
  T sum = half[0];
  for (int i = 1; i < kLanes<T> / 2; ++i) sum += half[i];
  return sum;
}

template <class V>
V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class T>
T largest(Vector<T> vector) {
  T found = vector[0];
  for (int lane = 1; lane < kLanes<T>; ++lane) found = larger(vector[lane], found);
  return found;
}

// What a comparison of vectors gives.
template <class T>
using Flags = decltype(Vector<T>{} < 0);

template <class T>
bool any(Flags<T> flags) {
  std::uint64_t words[kVectorBytes / 8], found = 0;
  std::memcpy(words, &flags, sizeof(flags));
  for (const std::uint64_t word : words) found |= word;
  return found;
}

// Brings memory into the cache a line at a time, between other work. Any address will do, since it is never read.
class Prefetch {
 public:
  Prefetch(const void* from, std::size_t bytes)
      : next_(reinterpret_cast<std::uintptr_t>(from)), end_(from ? next_ + bytes : 0) {}

  void line() {
    if (next_ >= end_) return;
    __builtin_prefetch(reinterpret_cast<const void*>(next_), 0, 2);  // NOLINT(performance-no-int-to-ptr)
    next_ += 64;
  }

 private:
  std::uintptr_t next_, end_;
};

// Some compilers would load a value again for each product that it is in, and run out of loads before arithmetic.
template <class V>
V in_register(V vector) {
#if defined(__AVX512F__)
  asm("" : "+v"(vector));
#elif defined(__AVX2__)
  asm("" : "+x"(vector));
#endif
  return vector;
}

// These two take any address.
template <class T>
Vector<T> read(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof(vector));
  return vector;
}

template <class T>
void write(Vector<T> vector, T* to) {
  std::memcpy(to, &vector, sizeof(vector));
}

// Calls `f(get)` for each vector of the rows in [i, end). `get(array)` reads one, with `fill` past the end.
template <class T, class F>
[[gnu::always_inline, gnu::flatten]] inline void in_vectors(Index i, Index end, const F& f) {
  for (; i + kLanes<T> <= end; i += kLanes<T>) f([i](const T* array, T = 0) { return read(array + i); });
  if (i == end) return;
  f([i, end](const T* array, T fill = 0) {
    Vector<T> vector;
    for (int lane = 0; lane < kLanes<T>; ++lane) vector[lane] = i + lane < end ? array[i + lane] : fill;
    return vector;
  });
}

constexpr Index kShortSum = 1024;  // rows that stay in cache, and whose sum loses little

// A sum waits for its last term, so this keeps four going.
template <class T>
T dot(const T* a, const T* b, Index n) {
  constexpr Index kStep = 4 * kLanes<T>;
  double sum = 0;
  for (Index i = 0; i < n;) {
    const Index end = std::min(i + kShortSum, n);
    Vector<T> parts[4]{};
    for (; i + kStep <= end; i += kStep) {
      for (int k = 0; k < 4; ++k) parts[k] += read(a + i + k * kLanes<T>) * read(b + i + k * kLanes<T>);
    }
    in_vectors<T>(i, end, [&](auto get) { parts[0] += get(a) * get(b); });
    sum += total<T>(parts[0] + parts[1] + (parts[2] + parts[3])), i = end;
  }
  return static_cast<T>(sum);
}

constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

// Calls `f(size, start)` for blocks of N that cover [start, end), and for a smaller last one. The size is a
// compile-time constant, so a block's sums stay in registers.
template <int N, class F>
void in_blocks(Index start, Index end, const F& f) {
  for (; start + N <= end; start += N) f(std::integral_constant<int, N>(), start);
  if constexpr (N > 1) {
    if (start < end) in_blocks<N - 1>(start, end, f);
  }
}

// Fresh memory is faulted in a page at a time, which for a large array takes longer than the arithmetic.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < 4 << 20) return;
  const std::size_t inside = reinterpret_cast<std::uintptr_t>(data) % sysconf(_SC_PAGESIZE);
  madvise(static_cast<char*>(data) - inside, bytes + inside, MADV_HUGEPAGE);
#endif
}

// Uninitialised memory, aligned to a cache line, that only ever grows.
template <class T>
class Scratch {
 public:
  T* reserve(Index count) {
    if (count > capacity_) {
      const auto bytes = static_cast<std::size_t>(divide_up(count * sizeof(T), kLine) * kLine);
      capacity_ = 0;
      data_.reset(static_cast<T*>(std::aligned_alloc(kLine, bytes)));
      if (!data_) throw std::bad_alloc();
      prefer_huge_pages(data_.get(), bytes);
      capacity_ = count;
    }
    return data_.get();
  }

 private:
  static constexpr Index kLine = 64;
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
  Index capacity_ = 0;
};

}  // namespace residax
