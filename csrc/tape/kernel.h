// A compiled tape, bound to the elements that it runs on. Checks every argument.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "common/array.h"
#include "tape/compiler/compiler.h"
#include "tape/cpu/scatter_plan.h"

namespace psqn {

// Sizes of the arrays: z is [size], and the `out` of a scatter is [out_size].
struct Extents {
  std::int64_t count, size, out_size;
};

class Kernel {
 public:
  // Refers to `index` and `slots`. It checks their values on the CPU only.
  Kernel(const Table& table, const Array& index, const std::optional<Array>& slots, Extents extents,
         Dtype dtype)
      : program_(compile(table)), extents_(extents), dtype_(dtype), device_(index.device) {
    const std::int64_t count = extents.count;
    require(count >= 0 && extents.size >= 0 && extents.out_size >= 0, "a size is negative");
    const std::int64_t rows = count_rows(index, program_.variable_rows, "index");
    index_ = index.checked<const std::int32_t>("index", rows * count, device_);
    if (slots) slots_ = slots->checked<const std::int32_t>("slots", outputs() * count, device_);
    if (device_ != kCpu) return;
    require(within(tile_spans(index_, rows, count), extents.size), "index is out of range");
    if (slots) slot_spans_ = tile_spans(*slots_, outputs(), count);
    require(within(slot_spans_, extents.out_size), "slots are out of range");
  }

  const Program& program() const { return program_; }
  const std::vector<Range>& slot_spans() const { return slot_spans_; }
  Dtype dtype() const { return dtype_; }
  int device() const { return device_; }

  // In Mode::sums, `out` has `sum_rows` rows of partial sums.
  template <typename T>
  Job<T> job(Mode mode, const Array& z, const Array& data, const Array& scalars, const Array& out,
             std::int64_t sum_rows) const {
    const std::int64_t count = extents_.count;
    require(scalars.size >= program_.scalar_count, "the tape reads past the end of scalars");
    require(mode != Mode::scatter || slots_, "scatter needs a kernel that was given slots");
    const std::int64_t data_rows = count_rows(data, program_.data_rows, "data");
    Job<T> job = {mode,
                  count,
                  program_.outputs,
                  index_,
                  slots_.value_or(nullptr),
                  z.checked<const T>("z", extents_.size, device_),
                  data.checked<const T>("data", data_rows * count, device_),
                  scalars.checked<const T>("scalars", scalars.size, device_),
                  scalars.size,
                  nullptr,
                  nullptr};
    if (mode == Mode::sums)
      job.sums = out.checked<double>("out", sum_rows * outputs(), device_);
    else
      job.out = out.checked<T>("out", mode == Mode::store ? count * outputs() : extents_.out_size,
                               device_);
    return job;
  }

 private:
  std::int64_t outputs() const { return program_.outputs; }

  std::int64_t count_rows(const Array& array, int needed, const char* name) const {
    const std::int64_t rows = extents_.count > 0 ? array.size / extents_.count : needed;
    if (rows < needed)
      throw std::invalid_argument(std::string("the tape reads past the last row of ") + name);
    return rows;
  }

  static bool within(const std::vector<Range>& spans, std::int64_t size) {
    return std::all_of(spans.begin(), spans.end(),
                       [size](Range span) { return span.begin >= 0 && span.end <= size; });
  }

  Program program_;
  Extents extents_;
  Dtype dtype_;
  int device_;
  const std::int32_t* index_;
  std::optional<const std::int32_t*> slots_;
  std::vector<Range> slot_spans_;
};

}  // namespace psqn
