// Runs a kernel one thread at a time. Warps, and the lanes of a warp, come in a new random order at
// each launch, and a lane runs alone until its next barrier. So a missing barrier gives a wrong
// result, and atomic sums differ in their last bits, as on a GPU.
#include <ucontext.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, blockDim;

// For the tests, which read these through ctypes.
extern "C" {
long launches = 0;
long devices_with_context = 0;  // A bit for each.
long current_context = 0;       // The device's index plus one, or 0 for none.
long seed = 0;
}

namespace {

constexpr unsigned kWarp = 32;
enum Error { kNone, kBadConfiguration, kNoContext, kDivergentBarrier };

struct Lane {
  ucontext_t context;
  bool has_ended;
  double shared;
  char stack[1 << 18];
};

Lane lanes[kWarp];
ucontext_t scheduler;
const std::function<void()>* body;
bool is_in_fibre;
Error error;

Lane& running() { return lanes[threadIdx.x % kWarp]; }

void start_fibre() {
  Lane& lane = running();
  getcontext(&lane.context);
  lane.context.uc_stack.ss_sp = lane.stack;
  lane.context.uc_stack.ss_size = sizeof lane.stack;
  lane.context.uc_link = &scheduler;
  lane.has_ended = false;
  makecontext(&lane.context, [] { (*body)(), running().has_ended = true; }, 0);
}

// Runs the lane up to its next barrier, and says whether it has ended instead.
bool resume() {
  is_in_fibre = true;
  swapcontext(&scheduler, &running().context);
  is_in_fibre = false;
  return running().has_ended;
}

void run_warp(unsigned first_thread, const std::array<unsigned, kWarp>& order) {
  bool have_ended = false;
  for (bool is_first_round = true; !have_ended && !error; is_first_round = false) {
    for (unsigned lane : order) {
      threadIdx.x = first_thread + lane;
      if (is_first_round && have_ended) {  // The first lane met no barrier: no fibres are needed.
        (*body)();
        continue;
      }
      if (is_first_round) start_fibre();
      const bool has_ended = resume();
      if (lane == order[0]) have_ended = has_ended;
      if (has_ended != have_ended) error = kDivergentBarrier;
    }
  }
}

int get_context(void** context) {
  *context = reinterpret_cast<void*>(current_context);
  return 0;
}

int set_context(void* context) {
  current_context = reinterpret_cast<long>(context);
  return 0;
}

}  // namespace

// From CUDA 12 this makes the device's context, which takes hundreds of megabytes of its memory.
cudaError_t cudaSetDevice(int device) {
  devices_with_context |= 1L << device;
  current_context = device + 1;
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t code) {
  const char* messages[] = {"no error", "invalid configuration argument", "no current context",
                            "only some lanes of a warp reached a barrier"};
  return messages[code];
}

cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** address, unsigned,
                                             unsigned long long) {
  *address = nullptr;
  if (std::strcmp(name, "cuCtxGetCurrent") == 0) *address = reinterpret_cast<void*>(get_context);
  if (std::strcmp(name, "cuCtxSetCurrent") == 0) *address = reinterpret_cast<void*>(set_context);
  return cudaSuccess;
}

void __syncwarp() {
  if (is_in_fibre)
    swapcontext(&running().context, &scheduler);
  else
    error = kDivergentBarrier;
}

double on_host::exchange(unsigned mask, double value, unsigned source) {
  if (mask != 0xffffffff) error = kDivergentBarrier;
  running().shared = value;
  __syncwarp();
  const double received = lanes[source].shared;
  __syncwarp();
  return received;
}

cudaError_t on_host::launch(const cudaLaunchConfig_t& configuration,
                            const std::function<void()>& thread) {
  const unsigned blocks = configuration.gridDim.x, threads = configuration.blockDim.x;
  if (blocks == 0 || threads == 0 || threads > 1024 || threads % kWarp) return kBadConfiguration;
  if (current_context == 0) return kNoContext;
  ++launches;
  std::mt19937 random(seed++);
  std::array<unsigned, kWarp> order;
  std::vector<unsigned> warps(blocks * (threads / kWarp));
  std::iota(order.begin(), order.end(), 0);
  std::iota(warps.begin(), warps.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  std::shuffle(warps.begin(), warps.end(), random);
  body = &thread, blockDim = threads, error = kNone;
  for (unsigned warp : warps) {
    blockIdx = warp * kWarp / threads;
    run_warp(warp * kWarp % threads, order);
  }
  return error;
}
