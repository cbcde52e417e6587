// The friends-of-friends operator.
#include <optional>

#include "finder/fof.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor fof_op(const Tensor& positions, double linking_length, const Doubles& box,
              const std::string& algorithm) {
  require(positions.dim() == 2, "positions must have shape [N, D]");
  check_fof_arguments(positions.size(0), positions.size(1), linking_length, algorithm);
  OpContext ctx(positions);
  const Particles particles = ctx.particles(positions, "positions", {kAny, kAny});
  const auto allocate = [&] { return ctx.output({particles.count}, ScalarType::Long); };
  // On the CPU the labels take no memory until touched, and the search uses them as scratch. On a
  // GPU they are allocated last, so that they and the search never take memory at the same time.
  std::optional<Tensor> labels;
  int64_t* scratch = nullptr;
  if constexpr (!std::remove_reference_t<decltype(ctx.backend())>::kIsGpu) {
    scratch = data_of<int64_t>(labels.emplace(allocate()));
  }
  const Buffer<Index> parents = build_fof_forest(
      ctx.backend(), particles, make_box(box, particles.dims), linking_length, algorithm, scratch);
  Tensor result = labels ? *labels : allocate();
  write_labels(ctx.backend(), parents, data_of<int64_t>(result));
  return result;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"fof(Tensor positions, float linking_length, float[] box, str algorithm) -> Tensor",
     TORCHFOF_KERNEL(fof_op)})

}  // namespace torchfof
