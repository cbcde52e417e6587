// The friends-of-friends operator.
#include <optional>

#include "finder/fof.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor fof_op(const Tensor& positions, double linking_length, const std::vector<double>& box,
              const std::string& algorithm) {
  require(positions.dim() == 2, "positions must have shape [N, D]");
  check_fof_arguments(positions.size(0), positions.size(1), linking_length, algorithm);
  Device device(positions);
  Inputs inputs(positions);
  const Particles particles = inputs.particles(positions, "positions", {kAny, kAny});
  const auto allocate = [&] { return device.output({particles.count}, ScalarType::Long); };
  // On the host the labels take no memory until they are touched, and the search borrows them. On a
  // device they are allocated last, so that they and the search never take memory at the same time.
  std::optional<Tensor> labels;
  int64_t* scratch = nullptr;
  if constexpr (!std::remove_reference_t<decltype(device.backend())>::kIsGpu) {
    scratch = data_of<int64_t>(labels.emplace(allocate()));
  }
  const Buffer<Index> parents =
      build_fof_forest(device.backend(), particles, make_box(box, particles.dims), linking_length,
                       algorithm, scratch);
  Tensor result = labels ? *labels : allocate();
  write_labels(device.backend(), parents, data_of<int64_t>(result));
  return result;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"fof(Tensor positions, float linking_length, float[] box, str algorithm) -> Tensor",
     TORCHFOF_KERNEL(fof_op)})

}  // namespace torchfof
