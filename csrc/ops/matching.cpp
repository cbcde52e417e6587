// The operator that finds particles by their IDs.
#include "catalog/key_lookup.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor find_indices_op(const Tensor& queries, const Tensor& keys) {
  OpContext ctx(queries);
  const auto* query = ctx.array<int64_t>(queries, "queries", {kAny});
  const auto* key = ctx.array<int64_t>(keys, "keys", {kAny});
  Tensor indices = ctx.output({queries.numel()}, ScalarType::Long);
  find_indices(ctx.backend(), key, keys.numel(), query, queries.numel(), data_of<int64_t>(indices));
  return indices;
}

}  // namespace

TORCHFOF_OPERATORS({"_find_indices(Tensor queries, Tensor keys) -> Tensor",
                    TORCHFOF_KERNEL(find_indices_op)})

}  // namespace torchfof
