// The one list of kernels, which every device registers.
#pragma once

#include "ops/catalog.h"
#include "ops/finder.h"
#include "ops/links.h"
#include "ops/neighbors.h"

namespace torchfof {

template <class Device, class Library>
void register_kernels(Library& library) {
  library.impl("fof", TORCH_BOX(&fof_op<Device>));
  library.impl("_group", TORCH_BOX(&group_op<Device>));
  library.impl("_moments", TORCH_BOX(&moments_op<Device>));
  library.impl("_moments_backward", TORCH_BOX(&moments_backward_op<Device>));
  library.impl("_nearest", TORCH_BOX(&nearest_op<Device>));
  library.impl("_surroundings", TORCH_BOX(&surroundings_op<Device>));
  library.impl("_pairs", TORCH_BOX(&pairs_op<Device>));
  library.impl("_sample_links", TORCH_BOX(&sample_links_op<Device>));
  library.impl("_score_backward", TORCH_BOX(&score_backward_op<Device>));
  library.impl("_pivots", TORCH_BOX(&pivots_op<Device>));
  library.impl("_pivots_backward", TORCH_BOX(&pivots_backward_op<Device>));
}

}  // namespace torchfof
