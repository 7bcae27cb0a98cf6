#include "tape/cpu/run.h"

#include <algorithm>
#include <memory>

#include "tape/cpu/interpreter.h"
#include "tape/cpu/scatter_plan.h"
#include "tape/run_element.h"

namespace psqn {
namespace {

// The least work that is worth a thread, in the units of Program::cost: some 20 microseconds.
constexpr std::int64_t kThreadGrain = 250'000;
constexpr std::int64_t kMergeGrain = 16'384;
// Sums are taken by block, by stretch and by thread, so that rounding errors grow slowly.
constexpr std::int64_t kStretch = 32 * kTile;
// Up to this many elements would leave so many lanes idle that scalar code is faster.
constexpr std::int64_t kScalarElements = 2;
constexpr std::size_t kCacheLine = 64;

// Uninitialised memory that shares no cache line with another allocation.
template <typename T>
class Buffer {
 public:
  explicit Buffer(std::int64_t size) : bytes_(new char[size * sizeof(T) + 2 * kCacheLine]) {}

  T* get() const {
    const std::size_t misalignment = reinterpret_cast<std::uintptr_t>(bytes_.get()) % kCacheLine;
    return reinterpret_cast<T*>(bytes_.get() + kCacheLine - misalignment);
  }

 private:
  std::unique_ptr<char[]> bytes_;
};

template <typename T>
void run_scalar(const Program& program, const Job<T>& job, const T* uniforms) {
  const Buffer<T> registers(program.registers);
  for (std::int64_t element = 0; element < job.count; ++element) {
    const auto write = [&](std::int64_t output, T value) {
      if (job.mode == Mode::sums)
        job.sums[output] += value;
      else if (job.mode == Mode::store)
        job.out[element * job.outputs + output] = value;
      else
        job.out[job.slots[output * job.count + element]] += value;
    };
    run_element(program.body.data(), uniforms, job, element, registers.get(), 1, write);
  }
}

// Allocates everything before the threads start, since they cannot throw.
template <typename T>
class Runner {
 public:
  Runner(const Program& program, const Job<T>& job, const T* uniforms, int threads)
      : program_(program), job_(job), uniforms_(uniforms), tiles_(count_tiles(job.count)) {
    parts_ = count_parts(program.cost * job.count, kThreadGrain,
                         int(std::min<std::int64_t>(threads, tiles_)));
    for (int part = 0; part < parts_; ++part)
      registers_.emplace_back(std::int64_t(program.registers) * kMaxBlockBytes / sizeof(T));
  }

  void store() const {
    parallel_parts(parts_, [&](int part) {
      interpret_(worker(part), elements(part_range(tiles_, part, parts_)));
    });
  }

  void sums() const {
    const int outputs = job_.outputs;
    std::vector<Buffer<double>> buffers;
    for (int part = 0; part < parts_; ++part) buffers.emplace_back(2 * outputs);
    parallel_parts(parts_, [&](int part) {
      double* totals = buffers[part].get();
      std::fill_n(totals, outputs, 0.0);
      Worker<T> summing = worker(part);
      summing.job.sums = totals + outputs;
      const auto [begin, end] = elements(part_range(tiles_, part, parts_));
      for (std::int64_t first = begin; first < end; first += kStretch) {
        std::fill_n(summing.job.sums, outputs, 0.0);
        interpret_(summing, {first, std::min(first + kStretch, end)});
        for (int j = 0; j < outputs; ++j) totals[j] += summing.job.sums[j];
      }
    });
    for (const Buffer<double>& buffer : buffers)
      for (int j = 0; j < outputs; ++j) job_.sums[j] += buffer.get()[j];
  }

  void scatter(const std::vector<Range>& spans) const {
    const std::vector<ScatterPart> plan = plan_scatter(spans, parts_, program_.cost * kTile);
    std::vector<Buffer<T>> buffers;
    for (const ScatterPart& part : plan) buffers.emplace_back(length(part.buffered));
    parallel_parts(int(plan.size()), [&](int p) {
      const ScatterPart& part = plan[p];
      const Worker<T> direct = worker(p);
      Worker<T> buffered = direct;
      buffered.job.out = buffers[p].get();
      buffered.first_slot = part.buffered.begin;
      std::fill_n(buffered.job.out, length(part.buffered), T(0));
      for (std::int64_t tile = part.tiles.begin; tile < part.tiles.end; ++tile)
        interpret_(overlap(spans[tile], part.taken) ? buffered : direct,
                   elements({tile, tile + 1}));
    });
    merge(plan, buffers);
  }

 private:
  // Each thread adds all the buffers, in order, to its own share of the slots.
  void merge(const std::vector<ScatterPart>& plan, const std::vector<Buffer<T>>& buffers) const {
    Range all = {};
    std::int64_t entries = 0;
    for (const ScatterPart& part : plan) {
      all = hull(all, part.buffered);
      entries += length(part.buffered);
    }
    const int shares = entries < kMergeGrain ? 1 : parts_;
    parallel_parts(shares, [&](int share) {
      const Range mine = part_range(length(all), share, shares);
      for (std::size_t p = 0; p < plan.size(); ++p) {
        const Range held = plan[p].buffered;
        const T* buffer = buffers[p].get();
        const std::int64_t end = std::min(held.end, all.begin + mine.end);
        for (std::int64_t slot = std::max(held.begin, all.begin + mine.begin); slot < end; ++slot)
          job_.out[slot] += buffer[slot - held.begin];
      }
    });
  }

  Worker<T> worker(int part) const {
    return {program_, uniforms_, registers_[part].get(), job_, 0};
  }

  Range elements(Range tiles) const {
    return {tiles.begin * kTile, std::min(tiles.end * kTile, job_.count)};
  }

  const Program& program_;
  const Job<T>& job_;
  const T* uniforms_;
  void (*const interpret_)(const Worker<T>&, Range) = PSQN_DISPATCH(interpret<T>);
  std::int64_t tiles_;
  int parts_;
  std::vector<Buffer<T>> registers_;
};

}  // namespace

template <typename T>
void run_on_cpu(const Program& program, const Job<T>& job, const std::vector<Range>& slot_spans,
                int threads) {
  const Buffer<T> uniforms(program.prologue.size());
  run_prologue(program.prologue.data(), program.prologue.size(), job.scalars, uniforms.get());
  if (job.count <= kScalarElements) return run_scalar(program, job, uniforms.get());
  const Runner<T> runner(program, job, uniforms.get(), threads);
  switch (job.mode) {
    case Mode::sums:
      return runner.sums();
    case Mode::store:
      return runner.store();
    case Mode::scatter:
      return runner.scatter(slot_spans);
  }
}

template void run_on_cpu(const Program&, const Job<float>&, const std::vector<Range>&, int);
template void run_on_cpu(const Program&, const Job<double>&, const std::vector<Range>&, int);

}  // namespace psqn
