// Where each model's part of XLA's buffers is.
#pragma once

#include <stdexcept>
#include <vector>

#include "lanes.h"
#include "xla/ffi/api/ffi.h"

namespace residax {

namespace ffi = xla::ffi;

inline void require(bool condition) {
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

}  // namespace residax
