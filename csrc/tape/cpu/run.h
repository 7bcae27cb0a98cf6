// Runs a job on the CPU's threads.
#pragma once

#include <vector>

#include "common/parallel.h"
#include "tape/program.h"

namespace psqn {

// `slot_spans` is tile_spans of the job's slots; only a scatter reads it.
template <typename T>
void run_on_cpu(const Program& program, const Job<T>& job, const std::vector<Range>& slot_spans,
                int threads);

}  // namespace psqn
