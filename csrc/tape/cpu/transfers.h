// Moves one row of a block between a register and the arrays of the job.
#pragma once

#include <algorithm>
#include <utility>

#include "tape/cpu/interpreter.h"
#include "tape/cpu/vector.h"

namespace psqn::PSQN_SIMD {

// A job has more rows than the hardware prefetcher can follow.
template <int kWidth, typename Entry>
PSQN_HOST_DEVICE void prefetch_next_block(const Entry* row) {
  const std::uintptr_t next = reinterpret_cast<std::uintptr_t>(row) + kWidth * sizeof(Entry);
  for (std::size_t byte = 0; byte < kWidth * sizeof(Entry); byte += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(next + byte), 0, 2);
}

// Whether kCount positions rise by kStep: by 1 on a grid, by 0 for a variable that all share.
template <int kCount, int kStep>
PSQN_HOST_DEVICE bool has_step(const std::int32_t* positions) {
  if (positions[kCount - 1] - positions[0] != (kCount - 1) * kStep) return false;
  std::int32_t mismatch = 0;
#pragma omp simd reduction(| : mismatch)
  for (int i = 0; i < kCount; ++i) mismatch |= (positions[i] - i * kStep) ^ positions[0];
  return mismatch == 0;
}

// Scalar loads: microcode updates have made the gather instructions slow on many processors.
template <typename T, std::size_t... kLane>
PSQN_HOST_DEVICE Vector<T> gather(const T* z, const std::int32_t* index,
                                  std::index_sequence<kLane...>) {
  return Vector<T>{z[index[kLane]]...};
}

// Spare lanes repeat the last element, so that they take no slow path for special values.
template <int kWidth, typename T>
__attribute__((noinline)) void load_variable(T* target, const T* z, const std::int32_t* index,
                                             int count) {
  if (count < kWidth) {
    for (int i = 0; i < count; ++i) target[i] = z[index[i]];
    std::fill(target + count, target + kWidth, z[index[count - 1]]);
    return;
  }
  prefetch_next_block<kWidth>(index);
  if (has_step<kWidth, 1>(index)) return void(std::copy_n(z + index[0], kWidth, target));
#pragma GCC unroll 1
  for (int i = 0; i < kWidth; i += kLanes<T>)
    store(target + i, has_step<kLanes<T>, 1>(index + i)
                          ? load(z + index[i])
                          : gather(z, index + i, std::make_index_sequence<kLanes<T>>()));
}

template <int kWidth, typename T>
__attribute__((noinline)) void load_data(T* target, const T* row, int count) {
  if (count < kWidth) {
    std::fill(std::copy_n(row, count, target), target + kWidth, row[count - 1]);
    return;
  }
  prefetch_next_block<kWidth>(row);
  for (int i = 0; i < kWidth; i += kLanes<T>) store(target + i, load(row + i));
}

template <typename T>
PSQN_HOST_DEVICE double sum(const T* values, int count) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (int i = 0; i < count; ++i) total += values[i];
  return total;
}

template <int kWidth, typename T>
PSQN_HOST_DEVICE void scatter(T* out, std::int64_t first_slot, const std::int32_t* slots,
                              const T* values, int count) {
  if (count < kWidth) {
    for (int i = 0; i < count; ++i) out[slots[i] - first_slot] += values[i];
    return;
  }
  prefetch_next_block<kWidth>(slots);
  if (has_step<kWidth, 0>(slots)) {
    out[slots[0] - first_slot] += T(sum(values, kWidth));
    return;
  }
#pragma GCC unroll 1
  for (int i = 0; i < kWidth; i += kLanes<T>) {
    if (has_step<kLanes<T>, 1>(slots + i)) {
      T* run = out + (slots[i] - first_slot);
      store(run, load(run) + load(values + i));
    } else if (has_step<kLanes<T>, 0>(slots + i)) {  // The points of one of many fits.
      out[slots[i] - first_slot] += T(sum(values + i, kLanes<T>));
    } else {
      for (int lane = 0; lane < kLanes<T>; ++lane)
        out[slots[i + lane] - first_slot] += values[i + lane];
    }
  }
}

template <int kWidth, typename T>
__attribute__((noinline)) void write_output(const Worker<T>& worker, std::int64_t output,
                                            const T* values, std::int64_t first, int count) {
  const Job<T>& job = worker.job;
  if (job.mode == Mode::scatter) {
    const std::int32_t* slots = job.slots + output * job.count + first;
    scatter<kWidth>(job.out, worker.first_slot, slots, values, count);
  } else if (job.mode == Mode::sums) {
    job.sums[output] += count == kWidth ? sum(values, kWidth) : sum(values, count);
  } else {
    for (int i = 0; i < count; ++i) job.out[(first + i) * job.outputs + output] = values[i];
  }
}

}  // namespace psqn::PSQN_SIMD
