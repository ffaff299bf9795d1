// Where each model's part of XLA's buffers is.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string_view>
#include <utility>
#include <vector>

#include "lanes.h"
#include "xla/ffi/api/ffi.h"

namespace residax {

namespace ffi = xla::ffi;

inline void require(bool condition) {
  if (!condition) throw std::invalid_argument("a buffer has the wrong shape or type");
}

// Of two words, as runtime/addresses.py writes it.
template <class T>
T* at_address(const std::uint32_t* words) {
  std::uint64_t address = 0;
  std::memcpy(&address, words, sizeof(address));
  return reinterpret_cast<T*>(address);  // NOLINT(performance-no-int-to-ptr)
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
    const T* data = static_cast<const T*>(argument.untyped_data());
    if (argument.size_bytes() == count * size * sizeof(T)) return data + model * size;
    Index offset = 0;
    for (std::size_t axis = shape_.size(); axis-- > 0; model /= shape_[axis]) {
      const Index length = argument.dimensions()[axis];
      if (length > 1) offset += model % length * size, size *= length;
    }
    require(argument.size_bytes() == size * sizeof(T));
    return data + offset;
  }

  // The same for an argument that may hold the address of each model's part instead.
  template <class T>
  const T* find(const ffi::AnyBuffer& argument, Index size, Index model) const {
    if (argument.element_type() != ffi::U32) return read<T>(argument, size, model);
    return at_address<const T>(read<std::uint32_t>(argument, 2, model));
  }

  Index bytes_for_each(const ffi::AnyBuffer& argument) const {
    auto bytes = static_cast<Index>(argument.size_bytes());
    for (std::size_t axis = 0; bytes && axis < shape_.size(); ++axis) bytes /= argument.dimensions()[axis];
    return bytes;
  }

  // The first model's part of a result, or null if nobody reads it.
  template <class T>
  T* write(const ffi::AnyBuffer* result, Index size) const {
    if (!result) return nullptr;
    require(result->size_bytes() == count * size * sizeof(T));
    return static_cast<T*>(result->untyped_data());
  }

  Index count = 1;

 private:
  std::vector<Index> shape_;
};

using Buffers = std::vector<ffi::AnyBuffer>;

// The results that a program reads. Each has the name of its field in Python.
class Results {
 public:
  // Each of the `names` ends in a comma.
  Results(Buffers buffers, std::string_view names) : buffers_(std::move(buffers)) {
    for (std::size_t end = 0; (end = names.find(',')) != names.npos; names.remove_prefix(end + 1)) {
      names_.push_back(names.substr(0, end));
    }
    require(names_.size() == buffers_.size());
  }

  const ffi::AnyBuffer* operator[](std::string_view name) {
    const auto found = std::find(names_.begin(), names_.end(), name);
    if (found == names_.end()) return nullptr;
    *found = kTaken;
    return &buffers_[found - names_.begin()];
  }

  const ffi::AnyBuffer* only() {
    require(buffers_.size() == 1);
    names_[0] = kTaken;
    return buffers_.data();
  }

  // A result that a handler does not know would keep whatever its memory held.
  bool all_taken() const {
    return std::all_of(names_.begin(), names_.end(), [](std::string_view name) { return name == kTaken; });
  }

 private:
  static constexpr std::string_view kTaken = ",";
  Buffers buffers_;
  std::vector<std::string_view> names_;
};

// A handler's call.
struct Call {
  Buffers in;
  Results out;
  const ffi::Dictionary& settings;

  template <class T>
  T setting(std::string_view name) const {
    const auto found = settings.get<T>(name);
    require(found.has_value());
    return *found;
  }

  // For arguments whose first has `axes` axes for one model.
  Batch batch(std::size_t arguments, std::size_t axes) const {
    require(in.size() == arguments && in[0].dimensions().size() >= axes);
    return {in, in[0].dimensions().size() - axes};
  }

  // Of the first argument's axes, from the last.
  Index length(std::size_t axis) const { return in[0].dimensions().last(axis).front(); }
};

}  // namespace residax
