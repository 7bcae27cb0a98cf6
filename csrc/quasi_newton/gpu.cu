#include "quasi_newton/gpu.h"

#include "common/cuda.cuh"
#include "quasi_newton/dense.h"
#include "quasi_newton/limited_memory.h"

namespace psqn::quasi_newton::gpu {
namespace {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffff;
static_assert(cuda::kBlockThreads % kWarp == 0);

// One lane's variables.
template <int Lanes>
struct Strided {
  std::int64_t k;
  int lane;

  template <typename Function>
  PSQN_HOST_DEVICE void each(Function function) const {
    for (std::int64_t i = lane; i < k; i += Lanes) function(i);
  }
};

// The team of element.h: a thread or a warp. Every lane gets the same bits from a sum, so all
// take the same branches and store the same scalars.
template <int Lanes>
struct Team {
  Strided<Lanes> own;

  PSQN_HOST_DEVICE std::int64_t size() const { return own.k; }

  template <typename Function>
  PSQN_HOST_DEVICE void each(Function function) const {
    share([=](Strided<Lanes> part) { part.each(function); });
  }

  template <typename Body>
  PSQN_HOST_DEVICE void share(Body body) const {
    wait();
    body(own);
    wait();
  }

  template <typename Function>
  PSQN_HOST_DEVICE auto sum(Function function) const {
    decltype(function(0)) total{0, 0};
    own.each([&](std::int64_t i) {
      const auto term = function(i);
      total.first += term.first;
      total.second += term.second;
    });
#ifdef __CUDA_ARCH__
    for (int distance = Lanes / 2; distance > 0; distance /= 2) {
      total.first += __shfl_xor_sync(kAllLanes, total.first, distance);
      total.second += __shfl_xor_sync(kAllLanes, total.second, distance);
    }
#endif
    return total;
  }

  PSQN_HOST_DEVICE void wait() const {
#ifdef __CUDA_ARCH__
    if (Lanes > 1) __syncwarp();
#endif
  }
};

// The products go to the first count * k entries of the workspace.
template <int Lanes, typename Elements, typename T>
__global__ void multiply_elements(Elements elements, const T* v, T* workspace) {
  const std::int64_t element = cuda::thread_index() / Lanes, k = elements.k;
  if (element >= elements.count) return;
  const Team<Lanes> team{{k, int(threadIdx.x % Lanes)}};
  T local[kLargestForThread];
  T* x = Lanes == 1 ? local : workspace + (elements.count + element) * k;
  gather(team, elements, element, v, x);
  elements.multiply(team, element, x, workspace + element * k);
}

template <int Lanes, typename T>
__global__ void sum_by_variable(Context<T> context, std::int64_t size, T* out) {
  const std::int64_t variable = cuda::thread_index() / Lanes;
  if (variable >= size) return;
  const std::int64_t start = context.starts[variable];
  const Team<Lanes> team{{context.starts[variable + 1] - start, int(threadIdx.x % Lanes)}};
  const Two<T> total = team.sum([=](std::int64_t i) {
    return Two<T>{context.workspace[context.order[start + i]], 0};
  });
  if (team.own.lane == 0) out[variable] += total.first;
}

template <int Lanes, typename Elements, typename T>
__global__ void update_elements(Elements elements, Secant<T> secant, T* workspace) {
  const std::int64_t element = cuda::thread_index() / Lanes, k = elements.k;
  if (element >= elements.count) return;
  const Team<Lanes> team{{k, int(threadIdx.x % Lanes)}};
  T local[kScratchVectors * kLargestForThread];
  T* scratch = Lanes == 1 ? local : workspace + element * kScratchVectors * k;
  elements.update(team, element, secant, scratch);
}

// Launches a thread per item if the items are small, else a warp.
template <typename T, typename Kernel, typename... Arguments>
void launch(const Context<T>& context, std::int64_t items, bool small, Kernel by_thread,
            Kernel by_warp, Arguments... arguments) {
  cuda::launch(context.device, context.stream, cuda::blocks_for(small ? items : items * kWarp),
               small ? by_thread : by_warp, arguments...);
}

}  // namespace

template <typename Elements, typename T>
void add_product(const Elements& elements, const Context<T>& context, const T* v, T* out) {
  launch(context, elements.count, elements.k <= kLargestForThread,
         &multiply_elements<1, Elements, T>, &multiply_elements<kWarp, Elements, T>, elements, v,
         context.workspace);
  launch(context, elements.size, elements.count * elements.k <= kWarp * elements.size,
         &sum_by_variable<1, T>, &sum_by_variable<kWarp, T>, context, elements.size, out);
}

template <typename Elements, typename T>
void update(const Elements& elements, const Context<T>& context, const Secant<T>& secant) {
  launch(context, elements.count, elements.k <= kLargestForThread, &update_elements<1, Elements, T>,
         &update_elements<kWarp, Elements, T>, elements, secant, context.workspace);
}

#define PSQN_INSTANTIATE(Elements, T)                                             \
  template void add_product(const Elements<T>&, const Context<T>&, const T*, T*); \
  template void update(const Elements<T>&, const Context<T>&, const Secant<T>&);

PSQN_INSTANTIATE(Dense, float)
PSQN_INSTANTIATE(Dense, double)
PSQN_INSTANTIATE(LimitedMemory, float)
PSQN_INSTANTIATE(LimitedMemory, double)

}  // namespace psqn::quasi_newton::gpu
