// The operator that finds particles by their IDs.
#include "catalog/key_lookup.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor places_op(const Tensor& sought, const Tensor& keys) {
  Device device(sought);
  Inputs inputs(sought);
  const auto* wanted = inputs.array<int64_t>(sought, "sought", {kAny});
  const auto* among = inputs.array<int64_t>(keys, "keys", {kAny});
  Tensor places = device.output({sought.numel()}, ScalarType::Long);
  find_places(device.backend(), among, keys.numel(), wanted, sought.numel(),
              data_of<int64_t>(places));
  return places;
}

}  // namespace

TORCHFOF_OPERATORS({"_places(Tensor sought, Tensor keys) -> Tensor", TORCHFOF_KERNEL(places_op)})

}  // namespace torchfof
