// The operator that finds particles by their IDs.
#include "catalog/key_lookup.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor find_indices_op(const Tensor& queries, const Tensor& keys) {
  Device device(queries);
  Inputs inputs(queries);
  const auto* query = inputs.array<int64_t>(queries, "queries", {kAny});
  const auto* key = inputs.array<int64_t>(keys, "keys", {kAny});
  Tensor indices = device.output({queries.numel()}, ScalarType::Long);
  find_indices(device.backend(), key, keys.numel(), query, queries.numel(),
               data_of<int64_t>(indices));
  return indices;
}

}  // namespace

TORCHFOF_OPERATORS({"_places(Tensor queries, Tensor keys) -> Tensor",
                    TORCHFOF_KERNEL(find_indices_op)})

}  // namespace torchfof
