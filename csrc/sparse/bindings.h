// What the files of bindings share.
#pragma once

#include <nanobind/ndarray.h>

#include "common/module.h"
#include "sparse/pattern.h"

namespace psqn {

inline auto to_numpy(Indices indices) {
  auto* kept = new Indices(std::move(indices));
  const nb::capsule owner(kept, [](void* held) noexcept { delete static_cast<Indices*>(held); });
  return nb::ndarray<nb::numpy, Index>(kept->data(), {kept->size()}, owner);
}

void define_multigrid(nb::module_& module);

}  // namespace psqn
